"""Picks the back end for a kernel on a device."""

import os
import warnings
from typing import TYPE_CHECKING, Literal

import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..kernels._formula import Formula
from ..kernels._formula_kernel import FormulaKernel
from ..kernels._function import KernelFunction
from ..support._devices import send
from ._checked import CheckedBackend, Maker
from ._keops import KeOpsBackend
from ._protocol import Backend
from ._torch import TorchBackend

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
    coefficients, is_formula = send(coefficients.detach(), device), isinstance(function, FormulaKernel)
    if name not in ("auto", "torch") and not (is_formula and can_run(name, device)):
        message = f"The {name} back end cannot evaluate {function.name} on {device}, so another one does."
        warnings.warn(message, PerformanceWarning, stacklevel=2)
        name = "auto"
    if name == "torch" or not isinstance(function, FormulaKernel) or device.type not in ("cpu", "cuda"):
        return TorchBackend(function.evaluate, coefficients)
    if device.type == "cpu" and name in ("auto", "numba"):
        from .cpu._backend import CpuBackend  # Importing numba takes a noticeable time.

        return CpuBackend(function.formula, coefficients, sharing)
    makers: dict[str, Maker] = {} if name == "keops" else {"triton": _triton_backend}
    return CheckedBackend(makers | {"keops": KeOpsBackend}, function.formula, coefficients)


def choose_split(
    function: KernelFunction,
    coefficients: Tensor,
    sources: Tensor,
    targets: Tensor | None,
    dense_speed: float,
    is_sorted: bool = False,
) -> "SplitKernel | None":
    """The split product between these points, if the kernel has one. See `SplitKernel` for the arguments."""
    if not isinstance(function, FormulaKernel):
        return None
    from .split._kernel import SplitKernel

    split = SplitKernel(function.formula, coefficients, sources, targets, is_sorted, dense_speed)
    return split if split.is_possible else None
