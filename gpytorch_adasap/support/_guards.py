"""The boundary between the user's torch settings and our arithmetic."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import torch
from torch.autograd import forward_ad

from ._devices import narrowed, widened

Function = TypeVar("Function", bound=Callable[..., object])

TRANSFORM_REMEDY = "Use torch.autograd.grad or torch.autograd.functional in reverse mode"


def _raise_matmul_precision(undo: ExitStack) -> None:
    """Torch has an older switch and newer ones, and wants those in use to agree."""
    backends = (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
    newer = [(backend, getattr(backend, "fp32_precision", "none")) for backend in backends]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # Only the newer ones were set.
        older = "highest"
    for backend, value in newer:
        if hasattr(backend, "fp32_precision") and (older != "highest" or value not in ("none", "ieee")):
            undo.callback(_restore, backend, value)
            backend.fp32_precision = "ieee"  # type: ignore[union-attr]
    if older != "highest":
        undo.callback(torch.set_float32_matmul_precision, older)
        torch.set_float32_matmul_precision("highest")


def _restore(backend: Any, value: str) -> None:
    backend.fp32_precision = "none"  # A value that came from a broader switch should go on following it.
    if backend.fp32_precision != value:
        backend.fp32_precision = value


class _FullMatmuls:
    """The switches belong to the process, so the last thread to leave puts them back."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                _raise_matmul_precision(self._undo)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_full_matmuls = _FullMatmuls()


@contextmanager
def full_precision() -> Iterator[None]:
    """No autocast and no TF32, whatever the user has set."""
    with _full_matmuls, ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


def precise_product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """A matrix product in float64, the one dtype that autocast and TF32 also spare in the backward pass."""
    return narrowed(widened(left) @ widened(right), left, torch.result_type(left, right))


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work. Compiled loops escape both."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def uncompiled(function: Function) -> Function:
    """Keep `torch.compile` from tracing into a function."""

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        # Loading the compiler takes seconds, and nothing is being compiled until someone else has.
        run = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return run(*args, **kwargs)

    return cast(Function, call)


def guarded(function: Function) -> Function:
    """For every way into our arithmetic: run it at full precision, and outside any compiled graph."""

    @uncompiled
    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        if torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)():
            raise NotImplementedError(
                "adasap cannot be traced or exported, since its steps depend on the data. Use torch.compile, "
                "export the module that `export_mean` gives, or trace outside the context."
            )
        if is_transformed():
            raise NotImplementedError(
                f"adasap gives no derivatives through torch.func or forward mode. {TRANSFORM_REMEDY}."
            )
        with full_precision():
            return function(*args, **kwargs)

    return cast(Function, call)
