"""Draws from a Gaussian-process prior, through random features.

With much data and little noise, all that is left of a draw after conditioning is the far tail of its
spectrum, which plain random features hardly sample. So half of the frequencies are spread evenly over
the decades of that tail, and carry weights that keep the covariance unbiased.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from scipy import special
from torch import Tensor

from .._autograd import recomputed
from .._precision import guarded
from ._layout import DOT, GAUSSIAN, MATERN12, MATERN32, MATERN52, RATIONAL, Factor, Layout

_SMOOTHNESS = {MATERN12: 0.5, MATERN32: 1.5, MATERN52: 2.5}
# Of the spectrum's tail. That of Matérn-1/2 is so heavy that fewer reach finer than most data.
DECADES, ROUGH_DECADES = 9, 5
_FEATURE_SETS = 8  # Independent sets among the draws, so that one set's error is not everyone's.
_PHASES_PER_CHUNK = 1 << 19
_FUSED_ROWS = 4096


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
class _TermDraws:
    columns: list[int]  # Of the stationary factors.
    finite: list[slice]  # The columns of each inner-product factor, which are exact features.
    frequencies: Tensor  # (sets, columns, frequencies)
    weights: Tensor  # (sets, cosines and sines, frequencies, finite features × draws of a set)

    def __call__(self, points: Tensor) -> Tensor:
        exact = points.new_ones(len(points), 1)
        for cut in self.finite:
            exact = (exact[:, :, None] * points[:, None, cut]).flatten(1)
        waves = self._waves(points[:, self.columns]).unflatten(2, (exact.shape[1], -1))
        return (waves * exact[:, :, None]).sum(2).transpose(0, 1).flatten(1)

    def _waves(self, points: Tensor) -> Tensor:
        """(sets, points, finite features × draws of a set)"""
        if points.is_cpu and not points.requires_grad:
            from ._fused_waves import sum_waves  # Importing numba takes a noticeable time.

            return sum_waves(points, self.frequencies, self.weights)
        waves = []
        for frequencies, (cosines, sines) in zip(self.frequencies, self.weights, strict=True):
            phase = points @ frequencies
            waves.append(torch.addmm(phase.cos() @ cosines, phase.sin(), sines))
        return torch.stack(waves)


class PriorDraws:
    """`count` fixed, differentiable functions of the points of a layout."""

    def __init__(
        self,
        layout: Layout,
        coefficients: Tensor,
        count: int,
        features: int,
        rng: np.random.Generator,
        origin: Tensor,
        gaussian: bool = True,
        rough_decades: int = ROUGH_DECADES,
    ) -> None:
        """Phases count from the point `origin`, so the draws do not depend on how the points were centred.

        If not `gaussian`, only the phases are random: the same covariance, and steadier quadratic forms.
        """
        self._origin = origin.detach().clone()
        for factor in (factor for factors in layout for factor in factors if factor.profile == DOT):
            self._origin[factor.start : factor.stop] = 0
        self._count, self._terms = count, []
        self._rows = max(16, _PHASES_PER_CHUNK * (1 if coefficients.is_cpu else 64) // features)
        sets = min(count, _FEATURE_SETS)
        values = coefficients.tolist()
        alphas = iter(values[len(layout) :])
        for scale, factors in zip(values, layout, strict=False):
            stationary = [
                (f, next(alphas) if f.profile == RATIONAL else 0) for f in factors if f.profile != DOT
            ]
            finite = [slice(f.start, f.stop) for f in factors if f.profile == DOT]
            size = features // 2 if stationary else 1
            rank = int(np.prod([cut.stop - cut.start for cut in finite]))
            frequencies, weights = [], []
            for _ in range(sets):
                drawn = [
                    _frequencies(factor, alpha, size, rng, rough_decades) for factor, alpha in stationary
                ]
                mass = np.prod([np.ones(size), *(weight for _, weight in drawn)], axis=0)
                frequencies.append(np.concatenate([np.empty((0, size)), *(rows for rows, _ in drawn)]))
                normal = rng.standard_normal((2, size, rank * -(-count // sets)))
                if not gaussian:
                    normal /= np.sqrt((normal**2).mean(0))
                weights.append(normal * np.sqrt(scale * mass / mass.sum())[:, None])
            columns = [column for f, _ in stationary for column in range(f.start, f.stop)]
            tensors = (torch.from_numpy(np.stack(part)).to(coefficients) for part in (frequencies, weights))
            self._terms.append(_TermDraws(columns, finite, *tensors))

    def _chunk(self, points: Tensor) -> Tensor:
        return torch.stack([term(points) for term in self._terms]).sum(0)[:, : self._count]

    @guarded
    def __call__(self, points: Tensor) -> Tensor:
        """The draws at the points, one a column."""
        like, points = self._terms[0].weights, points - self._origin
        if points.requires_grad and torch.is_grad_enabled():
            # Recomputed in the backward pass, so that no points × features array is kept.
            chunks = points.to(like).split(self._rows)
            return torch.cat([recomputed(self._chunk, chunk) for chunk in chunks]).to(points.device)
        out = points.new_empty(len(points), self._count, dtype=like.dtype)
        rows = _FUSED_ROWS if like.is_cpu else self._rows
        for chunk, into in zip(points.split(rows), out.split(rows), strict=True):
            into.copy_(self._chunk(chunk.to(like)))
        return out
