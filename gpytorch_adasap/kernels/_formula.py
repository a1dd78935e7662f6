"""A kernel as a formula: a sum of scaled terms, each a product of simple factors.

A factor has no lengthscale. It reads its own columns of the *points*, which are the inputs after scaling.
"""

import functools
import math
from dataclasses import dataclass
from typing import TypeVar

import torch
from numpy import ndarray
from scipy.optimize import brentq
from torch import Tensor

# The profiles, with r the distance between two points u and v.
GAUSSIAN = 0  # exp(-r²)
MATERN12, MATERN32, MATERN52 = 1, 2, 3  # exp(-r) times a polynomial
DOT = 4  # u·v
# From here on, a profile has coefficients of its own: its *shape*.
RATIONAL = 5  # (1 + r²/α)^-α, with the shape α
CATEGORY = 6  # 1 where u equals v, and elsewhere the shape
MIXTURE = 7  # Σ w exp(-a r²) cos(2π f r) in one column. The shape is all w, which sum to 1, all a, all f.
POWER = 8  # (1 + u·v)^p for u and v in the unit cube, with the shape p
DECAY = 9  # (1 + |u + v|)^-p + c in one column, with the shape p, c
NOT_STATIONARY = (DOT, POWER, DECAY)
SMOOTHNESS = {MATERN12: 0.5, MATERN32: 1.5, MATERN52: 2.5}
# These profiles' gradients in u are (u − v) times a multiple of another profile.
SLOPES = {GAUSSIAN: (GAUSSIAN, -2.0), MATERN32: (MATERN12, -1.0), MATERN52: (MATERN32, -1 / 3)}
Distances = TypeVar("Distances", Tensor, ndarray, float)
_CLOSE = 1e-14  # The squared distance under which a Matérn profile goes by its series.


@dataclass(frozen=True)
class Factor:
    """A profile, applied to the columns `start:stop` of two points."""

    profile: int
    start: int
    stop: int
    shape_start: int = 0  # Its shape's place among the coefficients.
    shape_stop: int = 0

    @property
    def columns(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def shape(self) -> slice:
        return slice(self.shape_start, self.shape_stop)


# The factors of each term. Its *coefficients* are a scale for each term, then the shape of each factor.
Formula = tuple[tuple[Factor, ...], ...]


def profiles(formula: Formula) -> set[int]:
    return {factor.profile for factors in formula for factor in factors}


def matern_polynomial(profile: int, r: Distances) -> Distances | float:
    if profile == MATERN12:
        return 1.0
    return 1 + r if profile == MATERN32 else 1 + r * (1 + r / 3)


def squared_reach(profile: int, shape: tuple[float, ...], level: float) -> float:
    """The squared distance beyond which a stationary factor stays under `level`."""
    if level >= 1:
        return 0.0
    if level <= 1e-300 or profile == CATEGORY:
        return math.inf
    if profile == RATIONAL:
        return shape[0] * math.expm1(min(-math.log(level) / shape[0], 600))
    if profile == MIXTURE:
        return -math.log(level) / max(min(shape[len(shape) // 3 : 2 * len(shape) // 3]), 1e-200)
    if profile == GAUSSIAN:
        return -math.log(level)
    return brentq(lambda r: math.log(matern_polynomial(profile, r) / level) - r, 0, 800, xtol=1e-6) ** 2


def _squared_distances(u: Tensor, v: Tensor, paired: bool) -> Tensor:
    """From differences, since the form with a matrix product cancels for close points."""
    if paired:
        gaps = u - v
        return gaps.square().sum(-1) if gaps.requires_grad else gaps.square_().sum(-1)
    if u.dtype == torch.float64 and torch.is_grad_enabled() and (u.requires_grad or v.requires_grad):
        # Float64 has the digits for that form's derivatives, which keep no difference in memory.
        expanded = u.square().sum(1)[:, None] + v.square().sum(1) - 2 * u @ v.T
        return _squared_distances(u.detach(), v.detach(), paired) + (expanded - expanded.detach())
    total = u.new_zeros(len(u), len(v))
    # Not `cdist`, which launches a block of threads for each entry on a GPU.
    for left, right in zip(u.T.contiguous()[:, :, None], v.T.contiguous(), strict=True):
        gaps = left - right
        total.addcmul_(gaps, gaps)
    return total


def _matern(profile: int, r: Tensor) -> Tensor:
    return matern_polynomial(profile, r) * torch.exp(-r)


def _smooth_matern(profile: int, squared: Tensor) -> Tensor:
    """A series stands in near zero, where the square root has no derivative."""
    is_close = squared < _CLOSE
    if profile == MATERN12:
        series = 1 - squared.detach().sqrt()
    else:
        series = 1 - squared / 2 if profile == MATERN32 else 1 - squared / 6 + squared.square() / 24
    return series.where(is_close, _matern(profile, squared.masked_fill(is_close, 1.0).sqrt()))


def _one_column(profile: int, shape: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """The profiles that read one column, for `u` and `v` that broadcast."""
    if profile == CATEGORY:
        return torch.where(u == v, 1.0, shape[0])
    if profile == DECAY:
        return (1 + (u + v).abs()).pow(-shape[0]) + shape[1]
    offsets = u - v
    waves = (
        w * (-a * offsets**2).exp() * (2 * math.pi * f * offsets).cos() for w, a, f in shape.view(3, -1).T
    )
    return functools.reduce(torch.add, waves)


def factor_values(profile: int, shape: Tensor, u: Tensor, v: Tensor, paired: bool = False) -> Tensor:
    """One factor's values, between all rows of `u` and `v`, or row by row if `paired`."""
    if profile in (DOT, POWER):
        products = (u * v).sum(-1) if paired else u @ v.T
        return products if profile == DOT else (1 + products).pow(shape[0])
    if profile in (CATEGORY, MIXTURE, DECAY):
        return _one_column(profile, shape, u[..., 0] if paired else u, v[..., 0])
    squared = _squared_distances(u, v, paired)
    if profile == GAUSSIAN:
        return torch.exp(-squared)
    if profile == RATIONAL:
        return torch.exp(-shape[0] * torch.log1p(squared / shape[0]))
    return _smooth_matern(profile, squared) if squared.requires_grad else _matern(profile, squared.sqrt())


def evaluate(formula: Formula, coefficients: Tensor, a: Tensor, b: Tensor, paired: bool = False) -> Tensor:
    """The kernel between all rows of `a` and `b`, or row by row if `paired`. Differentiable.

    Paired rows may come in batches that broadcast.
    """
    terms = []
    for term, factors in zip(coefficients, formula, strict=False):
        for factor in factors:
            u, v = a[..., factor.columns], b[..., factor.columns]
            term = term * factor_values(factor.profile, coefficients[factor.shape], u, v, paired)
        terms.append(term)
    return sum(terms[1:], terms[0])
