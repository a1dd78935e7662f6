"""Picks the back end for a kernel on a device."""

import torch
from torch import Tensor

from ..kernels._formula_kernel import FormulaKernel
from ..kernels._function import KernelFunction
from ._keops import KeOpsBackend, keops_works
from ._protocol import Backend
from ._torch import TorchBackend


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
