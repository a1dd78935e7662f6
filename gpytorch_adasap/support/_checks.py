"""Checks of users' arguments, with errors that name them."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

NAN_REMEDY = "For missing targets, use gpytorch.settings.observation_nan_policy('mask')."


class NonFiniteError(NanError, ValueError):
    """Bad input to a user, and a failed step to BoTorch's optimisers, which catch `NanError`."""


class IndefiniteError(NotPSDError, ValueError):
    """Bad input to a user, and a reason to retry to `fit_gpytorch_mll`, which catches `NotPSDError`."""


class Unsupported(TypeError):
    """A model or kernel that stock code has to run. The message says why."""


class Structured(Unsupported):
    """Stock code exploits this kernel's structure, and needs no dense matrix."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. Most libraries say so only in the message."""
    text = str(error).lower()
    is_said = any(
        own in text for own in ("out of memory", "alloc_failed", "can't allocate", "unable to allocate")
    )
    return is_said or isinstance(error, torch.cuda.OutOfMemoryError)


def check_integer(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def check_positive(name: str, value: object, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not 0 < float(value) < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be positive and {limit}, got {value}.")
    return float(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return value


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def check_float_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor) or value.dtype not in (torch.float32, torch.float64):
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} must be a float32 or float64 tensor, got {found}.")


def check_finite(name: str, value: Tensor, remedy: str = "") -> None:
    if not value.isfinite().all():
        raise NonFiniteError(f"Found NaN or infinite values in {name}. {remedy}".strip())


def check_noise(noise: Tensor) -> None:
    check_finite("noise", noise)
    if (noise < 0).any():
        raise IndefiniteError(f"noise is a variance and must not be negative, got {noise.min().item():g}.")
