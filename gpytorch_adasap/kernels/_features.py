"""The random features behind draws from a Gaussian-process prior.

With much data and little noise, all that is left of a draw after conditioning is the far tail of its
spectrum, which plain random features hardly sample. So half of the frequencies are spread evenly over the
decades of that tail, and carry weights that keep the covariance unbiased.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from scipy import special
from torch import Tensor

from ._formula import DOT, GAUSSIAN, MATERN12, MATERN32, MATERN52, RATIONAL, Factor, Formula

_SMOOTHNESS = {MATERN12: 0.5, MATERN32: 1.5, MATERN52: 2.5}
# Of the spectrum's tail. That of Matérn-1/2 is so heavy that fewer reach finer than most data.
DECADES, ROUGH_DECADES = 9, 5
_FEATURE_SETS = 8  # Independent sets among the draws, so that one set's error is not everyone's.


def _tail_probabilities(count: int, decades: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
    """Stratified points of (0, 1), half of them log-uniform over the `decades`, and their weights."""
    depth, deep = 10.0**-decades, count // 2
    even = count - deep
    strata = [(np.arange(size) + 1 - rng.random(size)) / size for size in (even, deep)]
    tail = rng.permutation(np.concatenate([strata[0], depth ** strata[1]]))
    density = (even + deep * (tail >= depth) / (tail * -np.log(depth))) / count
    return tail.clip(max=1 - 1e-12), 1 / density


def _frequencies(
    factor: Factor, alpha: float, count: int, rng: np.random.Generator, rough_decades: int
) -> tuple[ndarray, ndarray]:
    """Frequencies from a factor's spectrum, one a column, and their importance weights."""
    width = factor.stop - factor.start
    tail, weights = _tail_probabilities(count, rough_decades if factor.profile == MATERN12 else DECADES, rng)
    if factor.profile in (GAUSSIAN, RATIONAL):
        squared = 4 * special.gammainccinv(width / 2, tail)
        if factor.profile == RATIONAL:  # A Gamma mixture of Gaussians.
            tail, mixing_weights = _tail_probabilities(count, DECADES, rng)
            squared, weights = squared * special.gammainccinv(alpha, tail) / alpha, weights * mixing_weights
    else:
        squared = 1 / special.betaincinv(_SMOOTHNESS[factor.profile], width / 2, tail) - 1
    directions = rng.standard_normal((width, count))
    return directions * np.sqrt(squared / (directions**2).sum(0)), weights


@dataclass(frozen=True)
class TermFeatures:
    """One term of a formula, as waves in its stationary factors times the columns of its inner products."""

    columns: list[int]  # Those of the points that the stationary factors read.
    finite: list[slice]  # The columns of each inner-product factor, which are exact features.
    frequencies: Tensor  # (sets, columns, frequencies)
    weights: Tensor  # (sets, cosines and sines, frequencies, finite features × draws of a set)


def draw_features(
    formula: Formula,
    coefficients: Tensor,
    count: int,
    num_features: int,
    rng: np.random.Generator,
    gaussian: bool = True,
    rough_decades: int = ROUGH_DECADES,
) -> list[TermFeatures]:
    """The frequencies and weights of at least `count` draws, in the dtype and device of the coefficients.

    If not `gaussian`, only the phases are random: the same covariance, and steadier quadratic forms.
    """
    terms, sets, values = [], min(count, _FEATURE_SETS), coefficients.tolist()
    alphas = iter(values[len(formula) :])
    for scale, factors in zip(values, formula, strict=False):
        stationary = [(f, next(alphas) if f.profile == RATIONAL else 0) for f in factors if f.profile != DOT]
        finite = [slice(f.start, f.stop) for f in factors if f.profile == DOT]
        size = num_features // 2 if stationary else 1
        rank = int(np.prod([cut.stop - cut.start for cut in finite]))
        frequencies, weights = [], []
        for _ in range(sets):
            drawn = [_frequencies(factor, alpha, size, rng, rough_decades) for factor, alpha in stationary]
            mass = np.prod([np.ones(size), *(weight for _, weight in drawn)], axis=0)
            frequencies.append(np.concatenate([np.empty((0, size)), *(rows for rows, _ in drawn)]))
            normal = rng.standard_normal((2, size, rank * -(-count // sets)))
            if not gaussian:
                normal /= np.sqrt((normal**2).mean(0))
            weights.append(normal * np.sqrt(scale * mass / mass.sum())[:, None])
        columns = [column for f, _ in stationary for column in range(f.start, f.stop)]
        tensors = (torch.from_numpy(np.stack(part)).to(coefficients) for part in (frequencies, weights))
        terms.append(TermFeatures(columns, finite, *tensors))
    return terms
