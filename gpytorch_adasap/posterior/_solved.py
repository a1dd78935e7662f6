"""What a posterior's solves leave behind: tensors and plain values, from which it can predict again."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class SolvedColumns:
    """The weights of one solve, and how precisely to multiply by them at test points."""

    weights: Tensor
    image: Tensor | None  # (K + D) @ weights, if it is kept.
    dtype: torch.dtype
    split_error: float  # See `KernelProducts`.
    is_sound: bool = True  # Whether it came without a warning.


@dataclass(frozen=True)
class SolvedDraws:
    """Prior draws f, by what it takes to draw them again, and the solve for their noisy values f(X) + ε."""

    seed: int
    rough_decades: int
    dtype: torch.dtype  # Of the features.
    columns: SolvedColumns
    at_rows: Tensor | None  # The posterior paths at the training rows, if they are kept.


@dataclass(frozen=True)
class SolvedChecks:
    """Exact variances at a few points. The first three are as in `CheckPoints`."""

    points: Tensor
    left_out: Tensor
    is_typical: Tensor
    variances: Tensor
    crosstalk: Tensor  # Their relative errors.


@dataclass(frozen=True)
class SolvedVariances:
    checks: SolvedChecks
    sites: int  # Of each point's first model. With 0, variances are exact.
    draws: SolvedDraws | None
    asked: tuple[object, ...]  # The options that shaped them.
    surveyed: int = 0  # The rows of their survey. With 0, as many as the route takes.
    is_sound: bool = True


@dataclass
class Solved:
    """One system's data, and its solves so far. Only its `SystemPosterior` fills them in."""

    x: Tensor
    hyperparameters: Tensor
    noise: Tensor
    mean: SolvedColumns | None = None
    variances: SolvedVariances | None = None
    is_from_fit: bool = False  # Whether a fit made it, for the first prediction to go on from.
    # In place of `variances`, those of each independent task, where every task is seen at every input.
    task_variances: tuple[SolvedVariances | None, ...] = ()

    @property
    def is_sound(self) -> bool:
        return all(
            part is None or part.is_sound for part in (self.mean, self.variances, *self.task_variances)
        )

    def on(self, device: torch.device) -> "Solved":
        return _moved(self, device)


def _moved(value: Any, device: torch.device) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{own.name: _moved(getattr(value, own.name), device) for own in fields(value)})
    if isinstance(value, tuple):
        return tuple(_moved(own, device) for own in value)
    return value.to(device) if isinstance(value, Tensor) else value
