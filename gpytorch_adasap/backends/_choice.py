"""Picks the back end for a kernel on a device."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..kernels._formula_kernel import FormulaKernel
from ..kernels._function import KernelFunction
from ._keops import KeOpsBackend, keops_works
from ._protocol import Backend
from ._torch import TorchBackend

if TYPE_CHECKING:
    from .split._kernel import SplitKernel


def choose_backend(
    function: KernelFunction, coefficients: Tensor, device: torch.device, sharing: int = 1
) -> Backend:
    """The fastest back end that can evaluate `function` on `device`, where `sharing` of them run at once."""
    coefficients = coefficients.detach().to(device)
    if isinstance(function, FormulaKernel):
        if device.type == "cpu":
            from .cpu._backend import CpuBackend  # Importing numba takes a noticeable time.

            return CpuBackend(function.formula, coefficients, sharing)
        if device.type == "cuda" and keops_works(device):
            return KeOpsBackend(function.formula, coefficients)
    return TorchBackend(function.evaluate, coefficients)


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
