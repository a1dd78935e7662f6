"""Picks the back end for a kernel on a device."""

import os
import warnings
from functools import partial
from typing import TYPE_CHECKING, Literal

import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..kernels._derivatives import DerivativeKernel
from ..kernels._formula import Factor, Formula
from ..kernels._formula_kernel import FormulaKernel
from ..kernels._function import KernelFunction
from ..support._devices import send
from ._checked import CheckedBackend, Maker
from ._derivatives import derivative_backend
from ._fingerprints import FingerprintBackend
from ._folded import FoldedBackend, Part
from ._keops import KeOpsBackend
from ._protocol import Backend
from ._torch import TorchBackend, formula_backend

if TYPE_CHECKING:
    from .split._kernel import SplitKernel

BackendName = Literal["auto", "numba", "triton", "keops", "torch"]
SPLIT_COMPANIONS = ("auto", "numba")  # A user who names another back end gets its products.


def _triton_backend(formula: Formula, coefficients: Tensor) -> Backend:
    from .triton._backend import TritonBackend  # Triton comes only with CUDA builds of torch for Linux.

    return TritonBackend(formula, coefficients)


def can_run(name: BackendName, device: torch.device) -> bool:
    """Whether a back end is made for this kind of device. Triton's interpreter, for tests, takes any."""
    if name == "triton":
        return device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"
    return name != "numba" or device.type == "cpu"


def choose_backend(
    function: KernelFunction,
    coefficients: Tensor,
    device: torch.device,
    sharing: int = 1,
    name: BackendName = "auto",
) -> Backend:
    """The named back end if it can evaluate `function` on `device`, and else the fastest that can.

    `sharing` of them run on that device at once.
    """
    coefficients = send(coefficients.detach(), device)
    is_served = isinstance(function, FormulaKernel) or (
        isinstance(function, DerivativeKernel) and name == "numba"
    )
    if name not in ("auto", "torch") and not (is_served and can_run(name, device)):
        message = f"The {name} back end cannot evaluate {function.name} on {device}, so another one does."
        warnings.warn(message, PerformanceWarning, stacklevel=2)
        name = "auto"
    compiled = partial(_formula_backend, name, sharing, device)
    if isinstance(function, DerivativeKernel):
        return derivative_backend(function, coefficients, device.type == "cpu" and name != "torch")
    if not isinstance(function, FormulaKernel):
        kind = FingerprintBackend if device.type == "cpu" and name == "auto" else TorchBackend
        return kind(function.evaluate, coefficients, function.values_held())
    plain = compiled(function.formula, coefficients)
    if function.tasks == 1:
        return plain
    parts = partial(_task_parts, function, coefficients, compiled)
    return FoldedBackend(plain, parts, function.tasks, len(coefficients))


def _formula_backend(
    name: BackendName, sharing: int, device: torch.device, formula: Formula, coefficients: Tensor
) -> Backend:
    if name == "torch" or device.type not in ("cpu", "cuda"):
        return formula_backend(formula, coefficients)
    if device.type == "cpu" and name in ("auto", "numba"):
        from .cpu._backend import CpuBackend  # Importing numba takes a noticeable time.

        return CpuBackend(formula, coefficients, sharing)
    makers: dict[str, Maker] = {} if name == "keops" else {"triton": _triton_backend}
    return CheckedBackend(makers | {"keops": KeOpsBackend}, formula, coefficients)


def _task_parts(function: FormulaKernel, coefficients: Tensor, compiled: Maker) -> list[Part]:
    """Each term less its task covariance, with columns and coefficients of its own."""
    parts, of_tasks = [], function.task_factors
    for term, factors in enumerate(function.formula):
        columns, slots, own = list[int](), [term], []
        for f in (factor for factor in factors if factor not in of_tasks):
            start, first = len(columns), len(slots)
            columns += range(f.start, f.stop)
            slots += range(f.shape_start, f.shape_stop)
            own.append(Factor(f.profile, start, len(columns), first, len(slots)))
        weights = next((factor.columns for factor in factors if factor in of_tasks), None)
        parts.append(Part(compiled((tuple(own),), coefficients[slots]), columns, weights, slots))
    return parts


def choose_split(
    function: KernelFunction,
    coefficients: Tensor,
    sources: Tensor,
    targets: Tensor | None,
    dense_speed: float,
    room: int,
    is_sorted: bool = False,
) -> "SplitKernel | None":
    """The split product between these points, if the kernel has one. See `SplitKernel` for the arguments."""
    if not isinstance(function, FormulaKernel):
        return None
    from .split._kernel import SplitKernel

    split = SplitKernel(function.formula, coefficients, sources, targets, is_sorted, dense_speed, room)
    return split if split.is_possible else None
