"""The random features behind draws from a Gaussian-process prior.

With much data and little noise, all that is left of a draw after conditioning is the far tail of its
spectrum, which plain random features hardly sample. So half of the frequencies are spread evenly over the
decades of that tail, and carry weights that keep the covariance unbiased.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from scipy import special
from torch import Tensor

from ._finite_features import FiniteFeatures
from ._formula import (
    CATEGORY,
    DECAY,
    GAUSSIAN,
    MATERN12,
    MIXTURE,
    NOT_STATIONARY,
    POWER,
    RATIONAL,
    SMOOTHNESS,
    Factor,
    Formula,
    profiles,
)

# Of the tail of a Matérn-1/2 spectrum, as a rule and for a very narrow posterior. It is so heavy that a few
# reach finer than most data. Every other profile takes some more.
ROUGH_DECADES, DEEP_DECADES, _SMOOTH_DECADES = 5, 9, 4
_FEATURE_SETS = 8  # Independent sets among the draws, so that one set's error is not everyone's.
_SCRAMBLING = 1e6  # A frequency so high that each category gets an unrelated phase.


def needs_float64(formula: Formula) -> bool:
    """Whether its features have phases or cancellations that float32 cannot hold."""
    return not profiles(formula).isdisjoint((CATEGORY, POWER, DECAY))


def vary_smoothly(formula: Formula) -> bool:
    """Whether the features of one seed change only a little when the coefficients do."""
    return max(profiles(formula)) <= RATIONAL


def _tail_probabilities(count: int, decades: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
    """Stratified points of (0, 1), half of them log-uniform over the `decades`, and their weights."""
    depth, deep = 10.0**-decades, count // 2
    even = count - deep
    strata = [(np.arange(size) + 1 - rng.random(size)) / size for size in (even, deep)]
    tail = rng.permutation(np.concatenate([strata[0], depth ** strata[1]]))
    density = (even + deep * (tail >= depth) / (tail * -np.log(depth))) / count
    return tail.clip(max=1 - 1e-12), 1 / density


def _radial(
    profile: int, width: int, count: int, rng: np.random.Generator, shape: ndarray, rough_decades: int
) -> tuple[ndarray, ndarray]:
    """Frequencies from the spectrum of a profile of distance, one a column, and their importance weights."""
    decades = rough_decades + (0 if profile == MATERN12 else _SMOOTH_DECADES)
    tail, weights = _tail_probabilities(count, decades, rng)
    if profile in (GAUSSIAN, RATIONAL):
        squared = 4 * special.gammainccinv(width / 2, tail)
        if profile == RATIONAL:  # A Gamma mixture of Gaussians.
            tail, mixing_weights = _tail_probabilities(count, decades, rng)
            squared = squared * special.gammainccinv(shape[0], tail) / shape[0]
            weights = weights * mixing_weights
    else:
        squared = 1 / special.betaincinv(SMOOTHNESS[profile], width / 2, tail) - 1
    directions = rng.standard_normal((width, count))
    return directions * np.sqrt(squared / (directions**2).sum(0)), weights


def _components(
    masses: ndarray, count: int, rivals: int, rng: np.random.Generator
) -> tuple[ndarray, ndarray]:
    """Stratified picks among a spectrum's parts, and their importance weights.

    A faint part may be all that survives conditioning, so it is picked more often than its mass. The weights
    of all `rivals` in a term multiply, so each departs less from the masses when there are many.
    """
    even = 1 / (1 + rivals)
    chances = (1 - even) * masses + even / len(masses)
    picks = np.searchsorted(chances.cumsum()[:-1], (rng.permutation(count) + rng.random(count)) / count)
    return picks, (masses / chances)[picks]


def _frequencies(
    factors: list[Factor], coefficients: ndarray, count: int, rng: np.random.Generator, rough_decades: int
) -> tuple[ndarray, ndarray]:
    """Frequencies for a product of stationary factors, one a column, and their importance weights."""
    rows, weights = [np.empty((0, count))], np.ones(count)
    mixtures, categories = (sum(f.profile == kind for f in factors) for kind in (MIXTURE, CATEGORY))
    if mixtures:  # Their envelopes are one Gaussian, whose tail is weighted once.
        envelope, weights = _radial(GAUSSIAN, mixtures, count, rng, np.empty(0), rough_decades)
        envelopes = iter(envelope)
    for factor in factors:
        shape = coefficients[factor.shape]
        if factor.profile == CATEGORY:
            differs, own = _components(np.array([shape[0], 1 - shape[0]]), count, categories, rng)
            drawn = differs * _SCRAMBLING * rng.standard_normal((1, count))
        elif factor.profile == MIXTURE:
            masses, rates, centres = shape.reshape(3, -1)
            picks, own = _components(masses, count, mixtures, rng)
            peaks = 2 * np.pi * centres[picks] * rng.choice([-1, 1], (1, count))
            drawn = peaks + np.sqrt(rates[picks]) * next(envelopes)
        else:
            drawn, own = _radial(factor.profile, factor.stop - factor.start, count, rng, shape, rough_decades)
        rows.append(drawn)
        weights = weights * own
    return np.concatenate(rows), weights


@dataclass(frozen=True)
class TermFeatures:
    """One term of a formula, as waves in its stationary factors times the finite features of the others."""

    columns: list[int]  # Those of the points that the stationary factors read.
    finite: list[FiniteFeatures]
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
    terms, sets, values = [], min(count, _FEATURE_SETS), np.array(coefficients.tolist())
    for scale, factors in zip(values, formula, strict=False):
        stationary = [f for f in factors if f.profile not in NOT_STATIONARY]
        finite = [FiniteFeatures(f, coefficients) for f in factors if f.profile in NOT_STATIONARY]
        size = num_features // 2 if stationary else 1
        rank = math.prod(features.count for features in finite)
        frequencies, weights = [], []
        for _ in range(sets):
            drawn, mass = _frequencies(stationary, values, size, rng, rough_decades)
            frequencies.append(drawn)
            normal = rng.standard_normal((2, size, rank * -(-count // sets)))
            if not gaussian:
                normal /= np.sqrt((normal**2).mean(0))
            weights.append(normal * np.sqrt(scale * mass / mass.sum())[:, None])
        columns = [column for f in stationary for column in range(f.start, f.stop)]
        tensors = (torch.from_numpy(np.stack(part)).to(coefficients) for part in (frequencies, weights))
        terms.append(TermFeatures(columns, finite, *tensors))
    return terms
