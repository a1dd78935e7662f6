"""Reads GPyTorch's own kernels, and their scales, sums and products, into a `FormulaKernel`."""

import functools
import itertools
import math

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel, keops
from torch import Tensor

from ._formula import DOT, GAUSSIAN, MATERN12, MATERN32, MATERN52, RATIONAL
from ._formula_kernel import Atom, FormulaKernel
from ._joined import JoinedKernel

_MATERN = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52}
_MAX_TERMS = 32
# A term's scales, each of shape (*batch, 1), and its atoms with their hyperparameters.
_Term = tuple[list[Tensor], list[tuple[Atom, list[Tensor]]]]


class NoFormula(Exception):
    """Some part of the kernel is known only through its `forward`."""


def _atom(kind: str, profile: int, columns: tuple[int, ...], *values: Tensor) -> list[_Term]:
    return [([], [(Atom(kind, profile, columns, tuple(v.shape[-1] for v in values)), list(values))])]


def _per_column(kernel: Kernel, name: str, columns: tuple[int, ...]) -> Tensor:
    """A hyperparameter that has one value, or one for each column."""
    value = getattr(kernel, name).squeeze(-2)
    if value.shape[-1] not in (1, len(columns)):
        raise ValueError(
            f"{type(kernel).__name__} has ard_num_dims={value.shape[-1]}, but x has {len(columns)} columns."
        )
    return value


def _product(*factors: list[_Term]) -> list[_Term]:
    """Multiply sums out into one sum of terms."""
    if math.prod(map(len, factors)) > _MAX_TERMS:
        raise NoFormula("a product of many sums")
    return [
        ([s for scales, _ in choice for s in scales], [a for _, atoms in choice for a in atoms])
        for choice in itertools.product(*factors)
    ]


def _scaled(scale: Tensor, terms: list[_Term]) -> list[_Term]:
    return _product([([scale], [])], terms)


def _called(kernel: Kernel, columns: tuple[int, ...], task: int | None) -> list[_Term]:
    """The terms of `kernel(x)`, which cuts x to `active_dims` where `kernel.forward(x)` does not."""
    if kernel.active_dims is not None:
        columns = tuple(columns[index] for index in kernel.active_dims.reshape(-1).tolist())
    return _forwarded(kernel, columns, task)


def _forwarded(kernel: Kernel, columns: tuple[int, ...], task: int | None) -> list[_Term]:
    """The terms of `kernel.forward` on these columns of the inputs. `task` is the column of tasks."""
    # Exact types only: a subclass may override `forward`.
    kind = None if "forward" in vars(kernel) else type(kernel)
    if kind is kernels.ScaleKernel:
        return _scaled(kernel.outputscale.unsqueeze(-1), _forwarded(kernel.base_kernel, columns, task))
    if kind is kernels.AdditiveKernel:
        return [term for part in kernel.kernels for term in _called(part, columns, task)]
    if kind is kernels.ProductKernel:
        return _product(*(_called(part, columns, task) for part in kernel.kernels))
    if kind is kernels.LCMKernel:
        return [term for part in kernel.covar_module_list for term in _forwarded(part, columns, task)]
    if kind is kernels.MultitaskKernel and task is not None:
        tasks = _forwarded(kernel.task_covar_module, (task,), None)
        return _product(_forwarded(kernel.data_covar_module, columns, None), tasks)
    if kind is JoinedKernel:
        parts = [
            _forwarded(part, columns[cut], task) for part, cut in zip(kernel.parts, kernel.cuts, strict=True)
        ]
        joined = _product(*parts) if kernel.multiplies else [term for terms in parts for term in terms]
        return joined if kernel.scale is None else _scaled(kernel.scale.unsqueeze(-1), joined)
    if kind is kernels.ConstantKernel:
        return _scaled(kernel.constant.reshape(*kernel.batch_shape, 1), _atom("constant", GAUSSIAN, ()))
    if kind is kernels.LinearKernel:
        return _atom("linear", DOT, columns, _per_column(kernel, "variance", columns))
    if kind is not None and kind.forward is kernels.IndexKernel.forward and len(columns) == 1:
        return _atom("index", DOT, columns, kernel._eval_covar_matrix().flatten(-2))
    if kind in (kernels.RBFKernel, keops.RBFKernel):
        return _atom("radial", GAUSSIAN, columns, _per_column(kernel, "lengthscale", columns))
    if kind in (kernels.MaternKernel, keops.MaternKernel):
        return _atom("radial", _MATERN[kernel.nu], columns, _per_column(kernel, "lengthscale", columns))
    if kind is kernels.RQKernel:
        return _atom("radial", RATIONAL, columns, _per_column(kernel, "lengthscale", columns), kernel.alpha)
    if kind in (kernels.PeriodicKernel, keops.PeriodicKernel):
        values = (_per_column(kernel, name, columns) for name in ("lengthscale", "period_length"))
        return _atom("periodic", GAUSSIAN, columns, *values)
    raise NoFormula(type(kernel).__name__)


def parse_formula(kernel: Kernel, width: int, multitask: bool) -> tuple[FormulaKernel, list[Tensor]]:
    """The formula and hyperparameters of `kernel.forward` on `width` columns, or raise `NoFormula`.

    If `multitask`, a column of task indices follows the others.
    """
    terms = _forwarded(kernel, tuple(range(width)), width if multitask else None)
    values = []
    for scales, atoms in terms:
        own = [value for _, atom_values in atoms for value in atom_values]
        values += [functools.reduce(torch.mul, scales) if scales else own[0].new_ones(1), *own]
    structure = tuple(tuple(atom for atom, _ in atoms) for _, atoms in terms)
    return FormulaKernel(type(kernel).__name__, structure), values
