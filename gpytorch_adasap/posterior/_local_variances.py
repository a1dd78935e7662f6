"""Latent variances at any number of points, from one set of posterior draws.

The variance given a few near and far rows, v_loc, is exact and an upper bound. It splits into the true
variance and the mean squared gap between the local and the full predictor. The draws estimate both parts,
independently, and the split that makes those two estimates most likely is the answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..cells._cells import Cell, Cells, LocalFactor, LocalFactors
from ..matrix._noise import Noise
from ..support._linalg import relative_cholesky
from ._leave_one_out import leave_one_out_variances
from ._paths import Paths

_POINTS_AT_ONCE = 2048
_BATCH = 1 << 17  # Points that share one product with the draws' weights.
_STEADY_DRAWS = 16  # The mean square of fewer is now and then near zero.


class _Border(NamedTuple):
    """Further training rows, which join the local rows of every cell."""

    points: Tensor
    noise: Noise
    observed: Tensor  # Of the draws.


class LocalVariances:
    """A `VarianceEstimator`. A point blends the cells that it lies in or near, whatever else is asked."""

    def __init__(self, paths: Paths, cells: Cells, is_tight: bool) -> None:
        """If the bound `is_tight`, it stands in for missing draws when there are few."""
        assert paths.draws.observed is not None
        self._matrix, self.paths, self.cells, self._observed = (
            cells.matrix,
            paths,
            cells,
            paths.draws.observed,
        )
        self._factors, self._was_called = LocalFactors(cells, self._observed), False
        self._missing = max(0.0, 1 - paths.count / _STEADY_DRAWS) if is_tight else 0.0

    def _loadings(self, local: LocalFactor, points: Tensor) -> Tensor:
        function, coefficients = self._matrix.function, self._matrix.coefficients.to(points.device)
        if points.requires_grad:
            cross = function.evaluate(coefficients, points, local.points)
        else:
            cross = self._matrix.backend_on(points.device).block(points, local.points, torch.float64)
        return torch.linalg.solve_triangular(local.factor.T, cross, upper=True, left=False)

    def _local(self, cell: Cell, points: Tensor, border: _Border | None) -> Tensor:
        """v_loc, then the local prediction of each draw."""
        local, function = self._factors(cell), self._matrix.function
        here, coefficients = (t.to(local.factor.device) for t in (points, self._matrix.coefficients))
        loadings, whitened = self._loadings(local, here), local.whitened
        if border is not None:  # The last rows of the factor that has the border too.
            added, observed = border.points.to(here.device), border.observed.to(here.device)
            noise = border.noise.to(here.device)
            beside = self._loadings(local, added)
            corner = relative_cholesky(
                noise.add_to(function.evaluate(coefficients, added, added) - beside @ beside.T)
            )
            cross = function.evaluate(coefficients, added, here) - beside @ loadings.T
            last = torch.linalg.solve_triangular(
                corner, torch.cat([cross, observed - beside @ whitened], 1), upper=False
            )
            loadings = torch.cat([loadings, last[:, : len(here)].T], dim=1)
            whitened = torch.cat([whitened, last[:, len(here) :]])
        return self._with_bound(here, loadings.square().sum(1), loadings @ whitened).to(points.device)

    def _with_bound(self, points: Tensor, explained: Tensor, predictions: Tensor) -> Tensor:
        prior = self._matrix.function.paired(self._matrix.coefficients.to(points.device), points, points)
        return torch.cat([(prior - explained).maximum(1e-15 * prior)[:, None], predictions], dim=1)

    def __call__(self, points: Tensor, fine: bool = False) -> Tensor:
        self._note_call()
        return self._blended(points, None, None, self._combined)

    def gap_shares(self, points: Tensor) -> Tensor:
        """The share of the bound that rows other than the local ones explain."""
        return self._blended(points, None, None, lambda bound, spread, gap: gap / bound.clamp(min=1e-150))

    def _combined(self, bound: Tensor, spread: Tensor, gap: Tensor) -> Tensor:
        """The variance, from the bound and the draws' mean squares."""
        if self.cells.count == 1:  # It has every row, so any gap is only the error of the draws' solve.
            return bound
        if self._missing:
            spread = spread.lerp(bound * torch.exp(-gap / bound.clamp(min=1e-150)), self._missing)
        return most_likely(bound, spread, gap)

    def bordered(self, points: Tensor, added: Tensor, noise: Noise, gains: Tensor) -> Tensor:
        normal = np.random.default_rng([self.paths.draws.seed, 5]).standard_normal(
            (len(added), self.paths.count)
        )
        observed = self.paths.prior(added) + noise.draw(torch.from_numpy(normal).to(added.device))
        corrections = gains @ (observed - self.paths.update(added))
        self._note_call()
        return self._blended(points, _Border(added, noise, observed), corrections, self._combined)

    def leave_one_out(self) -> Tensor:
        return leave_one_out_variances(self.paths, self.cells, self._factors, self._combined)

    def _note_call(self) -> None:
        """A model of few cells that is called again keeps all their factors."""
        if self._was_called:
            self._factors.keep_all_of(self.cells.count)
        self._was_called = True

    def _in_cells(self, cells: Tensor, points: Tensor, border: _Border | None, remakes: bool) -> Tensor:
        """As `_local`, for points that come cell by cell. If it `remakes`, no factor is kept for autograd."""
        ids, counts = _runs(cells)
        is_plain = border is None and not (points.requires_grad and torch.is_grad_enabled())
        if (
            is_plain
            and (local := self.cells.all_at_once(ids, counts, points.detach(), self._observed)) is not None
        ):
            return self._with_bound(points, *local)
        parts = [
            checkpoint(self._local, cell, piece, border, use_reentrant=False)
            if remakes
            else self._local(cell, piece, border)
            for cell, group in zip(map(tuple, ids.tolist()), points.split(counts.tolist()), strict=True)
            for piece in group.split(_POINTS_AT_ONCE)
        ]
        return torch.cat(parts)

    def _blended(
        self,
        points: Tensor,
        border: _Border | None,
        corrections: Tensor | None,
        combine: Callable[[Tensor, Tensor, Tensor], Tensor],
    ) -> Tensor:
        """`corrections` are what the border adds to the full prediction of each draw."""
        rows, cells, weights = self.cells.memberships(points)
        has_gradient = points.requires_grad and torch.is_grad_enabled()
        # Many cells' factors would outweigh the data, so the backward pass makes them again.
        remakes = has_gradient and not self._factors.keep_all_of(len(_runs(cells)[1]))
        estimates = []
        for batch, batch_cells in zip(rows.split(_BATCH), cells.split(_BATCH), strict=True):
            distinct, inverse = batch.unique(return_inverse=True)
            full = self.paths.update(points[distinct])
            if corrections is not None:
                full = full + corrections[distinct]
            spread = (self.paths.prior(points[distinct]) - full).square().mean(1)
            for chunk, own_cells in zip(
                *(t.split(_POINTS_AT_ONCE * 8) for t in (inverse, batch_cells)), strict=True
            ):
                local = self._in_cells(own_cells, points[distinct[chunk]], border, remakes)
                gap = (full[chunk] - local[:, 1:]).square().mean(1)
                estimates.append(combine(local[:, 0], spread[chunk], gap))
        return points.new_zeros(len(points)).index_add(0, rows, weights * torch.cat(estimates))


def _runs(cells: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of a sorted table, and how often each occurs."""
    is_first = torch.cat(
        [cells.new_ones(min(1, len(cells)), dtype=torch.bool), (cells[1:] != cells[:-1]).any(1)]
    )
    firsts = is_first.nonzero()[:, 0]
    return cells[firsts], firsts.diff(append=firsts.new_full((1,), len(cells)))


def most_likely(bound: Tensor, spread: Tensor, gap: Tensor) -> Tensor:
    """One Newton step, in logarithms, from bound · spread / (spread + gap) towards the likeliest split."""
    total = (spread + gap).clamp(min=1e-150)
    share, bound = spread / total, bound.clamp(min=1e-150)
    power = (1 - share) * (1 - 2 * share) / (share.square() + (1 - share).square())
    return bound * (share * (total / bound).pow(power)).clamp(max=1)
