"""Reads GPyTorch's own kernels, and their scales, sums and products, into a `FormulaKernel`."""

import functools

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel, keops
from torch import Tensor

from ._formula import DOT, GAUSSIAN, MATERN12, MATERN32, MATERN52, MIXTURE, RATIONAL
from ._formula_kernel import FormulaKernel
from ._joined import JoinedKernel
from ._parse_botorch import botorch_terms
from ._terms import NoFormula, Term, atom, per_column, product, scaled

_MATERN = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52}
_MOST_MONOMIALS = 4096  # Of a polynomial kernel, each of which is a feature of its draws.


def _called(kernel: Kernel, columns: tuple[int, ...], tasks: tuple[int, ...]) -> list[Term]:
    """The terms of `kernel(x)`, which cuts x to `active_dims` where `kernel.forward(x)` does not."""
    if kernel.active_dims is not None:
        columns = tuple(columns[index] for index in kernel.active_dims.reshape(-1).tolist())
    return _forwarded(kernel, columns, tasks)


def _forwarded(kernel: Kernel, columns: tuple[int, ...], tasks: tuple[int, ...]) -> list[Term]:
    """The terms of `kernel.forward` on these columns of the inputs. `tasks` are the columns of weights."""
    # Exact types only: a subclass may override `forward`.
    kind = None if "forward" in vars(kernel) else type(kernel)
    if kind is kernels.ScaleKernel:
        return scaled(kernel.outputscale.unsqueeze(-1), _forwarded(kernel.base_kernel, columns, tasks))
    if kind is kernels.AdditiveKernel:
        return [term for part in kernel.kernels for term in _called(part, columns, tasks)]
    if kind is kernels.ProductKernel:
        return product(*(_called(part, columns, tasks) for part in kernel.kernels))
    if kind is kernels.LCMKernel:
        return [term for part in kernel.covar_module_list for term in _forwarded(part, columns, tasks)]
    if kind is kernels.MultitaskKernel and tasks:
        covariance = atom("index", DOT, tasks, kernel.task_covar_module.covar_matrix.to_dense().flatten(-2))
        return product(_forwarded(kernel.data_covar_module, columns, ()), covariance)
    if kind is JoinedKernel:
        parts = [
            _forwarded(part, columns[cut], tasks) for part, cut in zip(kernel.parts, kernel.cuts, strict=True)
        ]
        joined = product(*parts) if kernel.multiplies else [term for terms in parts for term in terms]
        return joined if kernel.scale is None else scaled(kernel.scale.unsqueeze(-1), joined)
    if kind is kernels.ConstantKernel:
        return scaled(kernel.constant.reshape(*kernel.batch_shape, 1), atom("constant", GAUSSIAN, ()))
    if kind is kernels.LinearKernel:
        return atom("linear", DOT, columns, per_column(kernel, "variance", columns))
    if kind is not None and kind.forward is kernels.IndexKernel.forward and len(columns) == 1:
        return atom("index", DOT, columns, kernel._eval_covar_matrix().flatten(-2))
    if kind in (kernels.RBFKernel, keops.RBFKernel):
        return atom("radial", GAUSSIAN, columns, per_column(kernel, "lengthscale", columns))
    if kind in (kernels.MaternKernel, keops.MaternKernel):
        return atom("radial", _MATERN[kernel.nu], columns, per_column(kernel, "lengthscale", columns))
    if kind is kernels.RQKernel:
        return atom("radial", RATIONAL, columns, per_column(kernel, "lengthscale", columns), kernel.alpha)
    if kind in (kernels.PeriodicKernel, keops.PeriodicKernel):
        values = (per_column(kernel, name, columns) for name in ("lengthscale", "period_length"))
        return atom("periodic", GAUSSIAN, columns, *values)
    if kind is kernels.PolynomialKernel:
        return _polynomial(kernel, columns)
    if kind is kernels.SpectralMixtureKernel and kernel.ard_num_dims == len(columns):
        return _spectral_mixture(kernel, columns)
    if kind is not None and kind.__module__.startswith("botorch."):
        return botorch_terms(kernel, columns, lambda part, own: _called(part, own, ()))
    raise NoFormula(type(kernel).__name__)


def _polynomial(kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
    power = kernel.power
    if power < 1 or power != int(power) or (len(columns) + 1) ** int(power) > _MOST_MONOMIALS:
        raise NoFormula(type(kernel).__name__)
    return product(*[atom("affine", DOT, columns, kernel.offset)] * int(power))


def _spectral_mixture(kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
    """GPyTorch's version is a product over the columns of a mixture in each, all with the same weights."""
    total = kernel.mixture_weights.sum(-1, keepdim=True)
    weights, scales, means = kernel.mixture_weights / total, kernel.mixture_scales, kernel.mixture_means
    mixtures = (
        atom("mixture", MIXTURE, (column,), weights, scales[..., 0, index], means[..., 0, index])
        for index, column in enumerate(columns)
    )
    return scaled(total ** len(columns), product(*mixtures))


def parse_formula(kernel: Kernel, width: int, tasks: int) -> tuple[FormulaKernel, list[Tensor]]:
    """The formula and hyperparameters of `kernel.forward` on `width` columns, or raise `NoFormula`.

    With several `tasks`, a column of weights for each follows the others.
    """
    terms = _forwarded(kernel, tuple(range(width)), tuple(range(width, width + tasks)) if tasks > 1 else ())
    values = []
    for scales, atoms in terms:
        own = [value for _, atom_values in atoms for value in atom_values]
        values += [functools.reduce(torch.mul, scales) if scales else own[0].new_ones(1), *own]
    structure = tuple(tuple(part for part, _ in atoms) for _, atoms in terms)
    covariances = [[id(own[0]) for part, own in atoms if part.is_weighted] for _, atoms in terms]
    if tasks > 1 and any(len(own) != 1 for own in covariances):
        raise NoFormula(type(kernel).__name__)
    is_shared = tasks > 1 and all(own == covariances[0] for own in covariances)
    return FormulaKernel(type(kernel).__name__, structure, is_shared), values
