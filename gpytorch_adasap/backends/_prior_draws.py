"""Draws from a prior as functions of the points, summed from random features without storing any."""

import numpy as np
import torch
from torch import Tensor

from ..kernels._features import ROUGH_DECADES, TermFeatures, draw_features
from ..kernels._formula import NOT_STATIONARY, Formula
from ..support._autograd import recomputed
from ..support._guards import guarded

_PHASES_PER_CHUNK = 1 << 19
_FUSED_ROWS = 4096


def _waves(term: TermFeatures, points: Tensor) -> Tensor:
    """Weighted sums of cosines and sines, of shape (sets, points, finite features × draws of a set)."""
    if points.is_cpu and not points.requires_grad:
        from .cpu.products._waves import sum_waves  # Importing numba takes a noticeable time.

        return sum_waves(points, term.frequencies, term.weights)
    waves = []
    for frequencies, (cosines, sines) in zip(term.frequencies, term.weights, strict=True):
        phase = points @ frequencies
        waves.append(torch.addmm(phase.cos() @ cosines, phase.sin(), sines))
    return torch.stack(waves)


def _term_values(term: TermFeatures, points: Tensor) -> Tensor:
    """One term's part of each draw, of shape (points, draws)."""
    exact = points.new_ones(len(points), 1)
    for features in term.finite:
        exact = (exact[:, :, None] * features(points)[:, None]).flatten(1)
    waves = _waves(term, points[:, term.columns]).unflatten(2, (exact.shape[1], -1))
    return (waves * exact[:, :, None]).sum(2).transpose(0, 1).flatten(1)


class PriorDraws:
    """`count` fixed, differentiable functions, whose covariance is a formula's kernel."""

    def __init__(
        self,
        formula: Formula,
        coefficients: Tensor,
        count: int,
        num_features: int,
        rng: np.random.Generator,
        origin: Tensor,
        gaussian: bool = True,
        rough_decades: int = ROUGH_DECADES,
    ) -> None:
        """Phases count from the point `origin`, so that draws do not depend on how the points were centred.

        The other arguments are those of `draw_features`.
        """
        self._origin = origin.detach().clone()
        for factor in (
            factor for factors in formula for factor in factors if factor.profile in NOT_STATIONARY
        ):
            self._origin[factor.columns] = 0
        self._count = count
        self._rows = max(16, _PHASES_PER_CHUNK * (1 if coefficients.is_cpu else 64) // num_features)
        self._terms = draw_features(formula, coefficients, count, num_features, rng, gaussian, rough_decades)

    def _chunk(self, points: Tensor) -> Tensor:
        return torch.stack([_term_values(term, points) for term in self._terms]).sum(0)[:, : self._count]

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
