"""Latent variances at any number of points, from one set of posterior draws.

The variance given a few near and far rows, v_loc, is exact and an upper bound. It splits into the true
variance and the mean squared gap between the local and the full predictor. The draws estimate both parts,
independently, and the split that makes those two estimates most likely is the answer.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._linalg import relative_cholesky
from ..backends._choice import choose_backend
from ..system._system import System
from ._neighbourhoods import KEPT_FOR_OPTIMISERS, LocalFactor, Neighbourhoods
from ._paths import Paths

_POINTS_AT_ONCE = 2048


class _Border(NamedTuple):
    """Further training rows, which join the local rows of every cell."""

    points: Tensor
    noise: Tensor
    observed: Tensor  # Of the draws.


class VarianceEstimator:
    """A point's estimate blends those of the cells that it lies in or near, whatever else is asked."""

    def __init__(self, system: System, paths: Paths) -> None:
        assert paths.observed is not None
        self._system, self.paths, self._was_called = system, paths, False
        self.neighbourhoods = Neighbourhoods(system.matrix, paths.observed)

    def _loadings(self, local: LocalFactor, points: Tensor) -> Tensor:
        function, coefficients = self._system.function, self._system.matrix.coefficients.to(points.device)
        if points.requires_grad:
            cross = function.evaluate(coefficients, points, local.points)
        else:
            cross = choose_backend(function, coefficients, points.device).block(
                points, local.points, torch.float64
            )
        return torch.linalg.solve_triangular(local.factor.T, cross, upper=True, left=False)

    def _local(self, cell: int, points: Tensor, border: _Border | None) -> Tensor:
        """v_loc, then the local prediction of each draw."""
        local, function = self.neighbourhoods.factorised(cell), self._system.function
        here, coefficients = (t.to(local.factor.device) for t in (points, self._system.matrix.coefficients))
        loadings, whitened = self._loadings(local, here), local.whitened
        if border is not None:  # The last rows of the factor that has the border too.
            added, noise, observed = (tensor.to(here.device) for tensor in border)
            beside = self._loadings(local, added)
            corner = relative_cholesky(
                function.evaluate(coefficients, added, added) + noise.diag() - beside @ beside.T
            )
            cross = function.evaluate(coefficients, added, here) - beside @ loadings.T
            last = torch.linalg.solve_triangular(
                corner, torch.cat([cross, observed - beside @ whitened], 1), upper=False
            )
            loadings = torch.cat([loadings, last[:, : len(here)].T], dim=1)
            whitened = torch.cat([whitened, last[:, len(here) :]])
        prior = function.paired(coefficients, here, here)
        bound = (prior - loadings.square().sum(1)).maximum(1e-15 * prior)
        return torch.cat([bound[:, None], loadings @ whitened], dim=1).to(points.device)

    def __call__(self, points: Tensor) -> Tensor:
        return self._blended(points, None, None)

    def bordered(self, points: Tensor, added: Tensor, noise: Tensor, gains: Tensor) -> Tensor:
        """The variances once there are rows at `added` too. `gains` are the points' exact weights on them."""
        normal = np.random.default_rng([self.paths.seed, 5]).standard_normal((len(added), self.paths.count))
        observed = self.paths.prior(added) + noise.sqrt()[:, None] * torch.from_numpy(normal).to(added.device)
        corrections = gains @ (observed - self.paths.update(added))
        return self._blended(points, _Border(added, noise, observed), corrections)

    def _blended(self, points: Tensor, border: _Border | None, corrections: Tensor | None) -> Tensor:
        """`corrections` are what the border adds to the full prediction of each draw."""
        rows, cells, weights = self.neighbourhoods.memberships(points)
        has_gradient = points.requires_grad and torch.is_grad_enabled()
        # Many cells' factors would outweigh the data, so the backward pass makes them again.
        remakes = has_gradient and len(cells.unique_consecutive()) > KEPT_FOR_OPTIMISERS
        all_fit = len(self.neighbourhoods.cells) <= KEPT_FOR_OPTIMISERS
        if (has_gradient and not remakes) or (self._was_called and all_fit):
            self.neighbourhoods.capacity = KEPT_FOR_OPTIMISERS
        self._was_called = True
        estimates = []
        for chunk, own_cells in zip(*(t.split(_POINTS_AT_ONCE * 8) for t in (rows, cells)), strict=True):
            ids, counts = own_cells.unique_consecutive(return_counts=True)
            parts = [
                checkpoint(self._local, cell, piece, border, use_reentrant=False)
                if remakes
                else self._local(cell, piece, border)
                for cell, group in zip(ids.tolist(), points[chunk].split(counts.tolist()), strict=True)
                for piece in group.split(_POINTS_AT_ONCE)
            ]
            distinct, inverse = chunk.unique(return_inverse=True)
            local, full = torch.cat(parts), self.paths.update(points[distinct])
            if corrections is not None:
                full = full + corrections[distinct]
            spread = (self.paths.prior(points[distinct]) - full).square().mean(1)
            gap = (full[inverse] - local[:, 1:]).square().mean(1)
            estimates.append(most_likely(local[:, 0], spread[inverse], gap))
        return points.new_zeros(len(points)).index_add(0, rows, weights * torch.cat(estimates))


def most_likely(bound: Tensor, spread: Tensor, gap: Tensor) -> Tensor:
    """One Newton step, in logarithms, from bound · spread / (spread + gap) towards the likeliest split."""
    total = (spread + gap).clamp(min=1e-150)
    share, bound = spread / total, bound.clamp(min=1e-150)
    power = (1 - share) * (1 - 2 * share) / (share.square() + (1 - share).square())
    return bound * (share * (total / bound).pow(power)).clamp(max=1)
