"""From a lazy GPyTorch kernel matrix to a `KernelFunction` and its tensors."""

from typing import NamedTuple

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from torch import Tensor

from ..support._checks import Structured, Unsupported
from ..support._shapes import broadcast
from ._derivatives import parse_derivatives
from ._function import KernelFunction
from ._joined import as_lazy_kernel
from ._module_kernel import ModuleKernel, wrap_module
from ._parse import parse_formula
from ._terms import NoFormula

_STRUCTURED = (kernels.InducingPointKernel, kernels.GridKernel, kernels.RFFKernel)


def is_structured(module: torch.nn.Module) -> bool:
    """Whether it holds a kernel for which stock code has a route without the dense matrix."""
    return any(isinstance(part, _STRUCTURED) for part in module.modules())


def _unscaled(kernel: Kernel) -> Kernel:
    return _unscaled(kernel.base_kernel) if type(kernel) is kernels.ScaleKernel else kernel


def is_low_rank(kernel: Kernel) -> bool:
    return type(_unscaled(kernel)) in (kernels.LinearKernel, kernels.IndexKernel)


class Description(NamedTuple):
    """A batch of kernel matrices K(x, x), with no module left in it."""

    function: KernelFunction
    x: Tensor  # (*batch, rows, columns), with a row for each task of each input.
    hyperparameters: Tensor  # (*batch, count)


def describe(covariance: LinearOperator, any_structure: bool = False) -> Description:
    """Describe K(x, x), or raise `Unsupported`. With `any_structure`, low-rank kernels are welcome too."""
    lazy = as_lazy_kernel(covariance)
    if lazy is None:
        raise Unsupported(
            f"its covariance is a {type(covariance).__name__}, not a lazy kernel matrix. Return "
            "`kernel(x)` from `forward`, combine kernels as `k1 + k2` or `k1 * k2`, and leave "
            "`lazily_evaluate_kernels` on"
        )
    kernel, x = lazy.kernel, lazy.x1
    if is_structured(kernel) or (is_low_rank(kernel) and not any_structure):
        raise Structured(f"{type(_unscaled(kernel)).__name__} has a faster structure of its own")
    if lazy.last_dim_is_batch:
        raise Unsupported("it uses `last_dim_is_batch`. Write a sum of kernels with `active_dims` instead")
    if x is not lazy.x2 and not (x.shape == lazy.x2.shape and torch.allclose(x, lazy.x2, 0, 0, True)):
        raise Unsupported("its covariance is between two different sets of inputs")
    if x.dtype not in (torch.float32, torch.float64):
        raise Unsupported(f"its inputs are {x.dtype}. Convert them with `.float()`")
    tasks = kernel.num_outputs_per_input(x, x)
    function: KernelFunction
    try:
        if lazy.params:
            raise NoFormula(type(kernel).__name__)
        function, values = parse_derivatives(kernel, x) or parse_formula(kernel, x.shape[-1], tasks)
    except NoFormula as unknown:
        if tasks != 1:
            raise Unsupported(
                f"{unknown} is part of a kernel with several outputs an input. If they are tasks, stack them "
                "as rows and use `data_kernel * IndexKernel(num_tasks, active_dims=[task_column])`. "
                "If they are derivatives, use one `RBFKernelGrad` or `Matern52KernelGrad` in a `ScaleKernel`"
            ) from None
        function, values = wrap_module(str(unknown), kernel, lazy.params, x)
    function.owner = frozenset(map(id, kernel.parameters()))
    batch = broadcast(*(value.shape[:-1] for value in values))
    hyperparameters = torch.cat([value.to(x.device).expand(*batch, -1) for value in values], dim=-1)
    if tasks != 1:
        weights = torch.eye(tasks, dtype=x.dtype, device=x.device).repeat(x.shape[-2], 1)
        x = x.repeat_interleave(tasks, dim=-2)
        x = torch.cat([x, weights.expand(*x.shape[:-1], tasks)], dim=-1)
    batch = broadcast(batch, x.shape[:-2])
    return Description(function, x.expand(*batch, *x.shape[-2:]), hyperparameters.expand(*batch, -1))


@torch.no_grad()
def check_pointwise(description: Description) -> None:
    """Tiles are right only if an entry depends on its two points alone."""
    function, x, hyperparameters = description
    if not isinstance(function, ModuleKernel) or x.shape[-2] < 4:
        return
    first = (0,) * (x.dim() - 2)
    points, coefficients = function.embed(x[first][:16], hyperparameters[first], x.new_zeros(()))
    half = len(points) // 2
    whole = function.evaluate(coefficients, points, points)
    if whole.isfinite().all():
        part = function.evaluate(coefficients, points[:half], points[1:])
        if not (part - whole[:half, 1:]).abs().max() <= 1e-5 * whole.abs().max():
            raise Unsupported(f"{function.name} gives entries that depend on the other rows of its inputs")
