"""scikit-learn's kernels as GPyTorch's, with each raw parameter equal to scikit-learn's value."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import Module, kernels
from gpytorch.constraints import GreaterThan
from sklearn.gaussian_process import kernels as theirs
from torch import Tensor

from ..support._checks import Unsupported

_Diagonal = Callable[[Tensor], Tensor]
_RAW = {
    "constant_value": "raw_constant",
    "noise_level": "raw_constant",
    "length_scale": "raw_lengthscale",
    "alpha": "raw_alpha",
    "periodicity": "raw_period_length",
    "sigma_0": "raw_offset",
}
_MOST_POWER = 8


class Slot(NamedTuple):
    """A hyperparameter that is not fixed. `bounds` has a row for each of its elements."""

    parameter: torch.nn.Parameter
    bounds: Tensor


class Translation(NamedTuple):
    """A kernel is its `smooth` part, plus `white` noise on the diagonal. Either may be missing."""

    smooth: kernels.Kernel | None
    white: _Diagonal | None
    modules: list[Module]  # All that hold parameters.
    slots: list[Slot]  # In the order of scikit-learn's `theta`.


def _plain() -> GreaterThan:
    return GreaterThan(0.0, transform=None)


def _squared() -> GreaterThan:
    """For a GPyTorch hyperparameter that is the square of scikit-learn's."""
    return GreaterThan(0.0, transform=torch.square, inv_transform=torch.sqrt)


def _filled(module: Module, kernel: Any, names: dict[str, str] = _RAW) -> list[Slot]:
    slots = []
    for own in kernel.hyperparameters:
        parameter = getattr(module.double(), names[own.name])
        parameter.data = torch.tensor(np.array(getattr(kernel, own.name), np.float64)).reshape(
            parameter.shape
        )
        if parameter.requires_grad_(not own.fixed).requires_grad:
            slots.append(Slot(parameter, torch.tensor(np.array(own.bounds, np.float64))))
    return slots


def _leaf_module(kernel: Any, columns: int) -> kernels.Kernel:
    """Exact types only, since a subclass may be another kernel."""
    kind = type(kernel)
    if kind in (theirs.ConstantKernel, theirs.WhiteKernel):
        return kernels.ConstantKernel(constant_constraint=_plain())
    if kind in (theirs.RBF, theirs.Matern):
        options = {
            "ard_num_dims": columns if kernel.anisotropic else None,
            "lengthscale_constraint": _plain(),
        }
        if kind is theirs.RBF or kernel.nu == np.inf:
            return kernels.RBFKernel(**options)
        if kernel.nu in (0.5, 1.5, 2.5):
            return kernels.MaternKernel(kernel.nu, **options)
        raise Unsupported(f"Matern has nu={kernel.nu}. Use 0.5, 1.5, 2.5 or inf")
    if kind is theirs.RationalQuadratic:
        return kernels.RQKernel(lengthscale_constraint=_plain(), alpha_constraint=_plain())
    if kind is theirs.ExpSineSquared:
        if columns > 1:
            raise Unsupported("ExpSineSquared is positive definite only for one column of inputs")
        return kernels.PeriodicKernel(lengthscale_constraint=_squared(), period_length_constraint=_plain())
    if kind is theirs.DotProduct:
        return kernels.PolynomialKernel(1, offset_constraint=_squared())
    raise Unsupported(
        f"{kind.__name__} has no counterpart here. Use sums, products and whole powers of ConstantKernel, "
        "WhiteKernel, RBF, Matern, RationalQuadratic, ExpSineSquared and DotProduct"
    )


def _total(diagonals: list[_Diagonal | None]) -> _Diagonal | None:
    given = [own for own in diagonals if own is not None]
    return (lambda x: functools.reduce(torch.add, (own(x) for own in given))) if given else None


def _times(a: _Diagonal | None, b: _Diagonal | None) -> _Diagonal | None:
    return (lambda x: a(x) * b(x)) if a and b else None


def _diagonal_of(kernel: kernels.Kernel | None) -> _Diagonal | None:
    return None if kernel is None else functools.partial(kernel, diag=True)


def _sum(a: Translation, b: Translation) -> Translation:
    smooth = kernels.AdditiveKernel(a.smooth, b.smooth) if a.smooth and b.smooth else a.smooth or b.smooth
    return Translation(smooth, _total([a.white, b.white]), a.modules + b.modules, a.slots + b.slots)


def _product(a: Translation, b: Translation) -> Translation:
    smooth = kernels.ProductKernel(a.smooth, b.smooth) if a.smooth and b.smooth else None
    pairs = (a.white, _diagonal_of(b.smooth)), (_diagonal_of(a.smooth), b.white), (a.white, b.white)
    white = _total([_times(*pair) for pair in pairs])
    return Translation(smooth, white, a.modules + b.modules, a.slots + b.slots)


def _scaled(constant: Any, other: Translation, is_first: bool) -> Translation:
    """A scale costs nothing, where a constant factor would be evaluated for every pair of rows."""
    scale = kernels.ScaleKernel(other.smooth, outputscale_constraint=_plain())
    own = _filled(scale, constant, {"constant_value": "raw_outputscale"})
    white = _times(lambda _: scale.outputscale, other.white)
    return Translation(
        scale, white, [scale, *other.modules], own + other.slots if is_first else other.slots + own
    )


def translate(kernel: Any, columns: int) -> Translation:
    """Raises `Unsupported`, with a remedy, for a kernel that has no translation."""
    if type(kernel) in (theirs.Sum, theirs.Product):
        a, b = translate(kernel.k1, columns), translate(kernel.k2, columns)
        if type(kernel) is theirs.Sum:
            return _sum(a, b)
        if type(kernel.k1) is theirs.ConstantKernel and b.smooth:
            return _scaled(kernel.k1, b, is_first=True)
        if type(kernel.k2) is theirs.ConstantKernel and a.smooth:
            return _scaled(kernel.k2, a, is_first=False)
        return _product(a, b)
    if type(kernel) is theirs.Exponentiation:
        if kernel.exponent not in range(1, _MOST_POWER + 1):
            raise Unsupported(f"the exponent {kernel.exponent} is not a whole number from 1 to {_MOST_POWER}")
        base = translate(kernel.kernel, columns)
        power = functools.reduce(_product, [base] * int(kernel.exponent))
        return power._replace(modules=base.modules, slots=base.slots)
    slots = _filled(module := _leaf_module(kernel, columns), kernel)
    if type(kernel) is theirs.WhiteKernel:
        return Translation(None, lambda x: module.constant.expand(x.shape[:-1]), [module], slots)
    return Translation(module, None, [module], slots)
