"""A kernel as a sum of scaled products of simple factors, each on its own columns of the points."""

import math
from dataclasses import dataclass

import torch
from scipy.optimize import brentq
from torch import Tensor

# With r the distance between points: exp(-r²), exp(-r) times a polynomial, an inner product, (1 + r²/α)^-α.
GAUSSIAN, MATERN12, MATERN32, MATERN52, DOT, RATIONAL = range(6)


@dataclass(frozen=True)
class Factor:
    profile: int
    start: int
    stop: int


# The coefficients that go with a layout are one scale a term, then one α a rational factor.
Layout = tuple[tuple[Factor, ...], ...]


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


def evaluate(layout: Layout, coefficients: Tensor, a: Tensor, b: Tensor, paired: bool = False) -> Tensor:
    """The kernel between all rows of `a` and `b`, or row by row if `paired`. Differentiable."""
    alphas = iter(coefficients[len(layout) :])
    terms = []
    for term, factors in zip(coefficients, layout, strict=False):
        for factor in factors:
            u, v = a[:, factor.start : factor.stop], b[:, factor.start : factor.stop]
            if factor.profile == DOT:
                term = term * ((u * v).sum(-1) if paired else u @ v.T)
                continue
            # Differences, not the GEMM form, which cancels for close points.
            r = (u - v).norm(dim=-1) if paired else torch.cdist(u, v, 2, "donot_use_mm_for_euclid_dist")
            if factor.profile == GAUSSIAN:
                term = term * torch.exp(-r.square())
            elif factor.profile == RATIONAL:
                alpha = next(alphas)
                term = term * torch.exp(-alpha * torch.log1p(r.square() / alpha))
            else:
                term = term * matern_polynomial(factor.profile, r) * torch.exp(-r)
        terms.append(term)
    return sum(terms[1:], terms[0])
