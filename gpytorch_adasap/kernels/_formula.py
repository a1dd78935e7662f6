"""A kernel as a formula: a sum of scaled terms, each a product of simple factors.

A factor has no lengthscale. It reads its own columns of the *points*, which are the inputs after scaling.
"""

import math
from dataclasses import dataclass

import torch
from scipy.optimize import brentq
from torch import Tensor

# The profiles, with r the distance between two points: exp(-r²); exp(-r) times a polynomial, three times;
# an inner product; and (1 + r²/α)^-α.
GAUSSIAN, MATERN12, MATERN32, MATERN52, DOT, RATIONAL = range(6)
_CLOSE = 1e-14  # The squared distance under which a Matérn profile goes by its series.


@dataclass(frozen=True)
class Factor:
    """A profile, applied to the columns `start:stop` of two points."""

    profile: int
    start: int
    stop: int


# The factors of each term. Its *coefficients* are a scale for each term, then an α for each rational factor.
Formula = tuple[tuple[Factor, ...], ...]


def profiles(formula: Formula) -> set[int]:
    return {factor.profile for factors in formula for factor in factors}


def matern_polynomial(profile: int, r: Tensor | float) -> Tensor | float:
    if profile == MATERN12:
        return 1.0
    return 1 + r if profile == MATERN32 else 1 + r * (1 + r / 3)


def squared_reach(profile: int, level: float) -> float:
    """The squared distance beyond which a factor stays under `level`."""
    if level >= 1:
        return 0.0
    if level <= 1e-300:
        return math.inf
    if profile == GAUSSIAN:
        return -math.log(level)
    return brentq(lambda r: math.log(matern_polynomial(profile, r) / level) - r, 0, 800, xtol=1e-6) ** 2


def _squared_distances(u: Tensor, v: Tensor, paired: bool) -> Tensor:
    """With derivatives of any order, which `cdist` lacks."""
    if paired:
        return (u - v).square().sum(-1)
    expanded = u.square().sum(1)[:, None] + v.square().sum(1) - 2 * u @ v.T
    return _distances(u.detach(), v.detach(), paired).square() + (expanded - expanded.detach())


def _distances(u: Tensor, v: Tensor, paired: bool) -> Tensor:
    # Differences, not the GEMM form, which cancels for close points.
    return (u - v).norm(dim=-1) if paired else torch.cdist(u, v, 2, "donot_use_mm_for_euclid_dist")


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


def _factor(profile: int, alpha: Tensor | None, u: Tensor, v: Tensor, paired: bool) -> Tensor:
    """One factor's values, between all rows of `u` and `v`, or row by row if `paired`."""
    if profile == DOT:
        return (u * v).sum(-1) if paired else u @ v.T
    # The GEMM form's derivatives cancel too, and only float64 has the digits to spare.
    smooth = u.dtype == torch.float64 and torch.is_grad_enabled() and (u.requires_grad or v.requires_grad)
    if profile not in (GAUSSIAN, RATIONAL) and not smooth:
        return _matern(profile, _distances(u, v, paired))
    squared = _squared_distances(u, v, paired) if smooth else _distances(u, v, paired).square()
    if profile == GAUSSIAN:
        return torch.exp(-squared)
    if alpha is not None:  # Only a rational factor has one.
        return torch.exp(-alpha * torch.log1p(squared / alpha))
    return _smooth_matern(profile, squared)


def evaluate(formula: Formula, coefficients: Tensor, a: Tensor, b: Tensor, paired: bool = False) -> Tensor:
    """The kernel between all rows of `a` and `b`, or row by row if `paired`. Differentiable."""
    alphas = iter(coefficients[len(formula) :])
    terms = []
    for term, factors in zip(coefficients, formula, strict=False):
        for factor in factors:
            alpha = next(alphas) if factor.profile == RATIONAL else None
            columns = slice(factor.start, factor.stop)
            term = term * _factor(factor.profile, alpha, a[:, columns], b[:, columns], paired)
        terms.append(term)
    return sum(terms[1:], terms[0])
