"""Latent variances at any number of points, from one set of posterior draws.

The variance given a few near and far rows, v_loc, is exact and an upper bound. It splits into the true
variance and the mean squared gap between the local and the full predictor. The draws estimate both parts,
independently, and the split that makes those two estimates most likely is the answer.
"""

from collections import OrderedDict

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._linalg import cholesky
from ..backends._choice import choose_backend
from ..matrix._kdtree import KdTree
from ..system._system import System
from ._paths import Paths

# A cell's local rows are its own, filled up with near ones, and some far ones that all cells share.
_CELL_ROWS, _NEAR_ROWS, _FAR_ROWS = 256, 768, 256
_CANDIDATE_CELLS = 48
_KEPT_CELLS = 24
_POINTS_AT_ONCE = 2048


class VarianceEstimator:
    """A point's local rows are those of its cell in a tree over the training rows, whatever else is asked."""

    def __init__(self, system: System, paths: Paths) -> None:
        self._system, self._matrix, self.paths = system, system.matrix, paths
        geometry = self._matrix.geometry
        self._tree = KdTree.build(
            geometry, _CELL_ROWS if system.size > _NEAR_ROWS + _FAR_ROWS else system.size
        )
        self._cells = np.split(
            self._tree.order, range(self._tree.leaf_size, system.size, self._tree.leaf_size)
        )
        self._centres = np.stack([geometry[rows].mean(0) for rows in self._cells])
        # Evenly spaced in the tree's order, and so spread over the data.
        self._far = self._tree.order[np.linspace(0, system.size - 1, _FAR_ROWS).astype(np.int64)]
        self._kept: OrderedDict[int, tuple[Tensor, Tensor, Tensor]] = OrderedDict()

    def _local_rows(self, cell: int) -> np.ndarray:
        """The cell's own rows, those nearest to its bounding box, and the far rows."""
        geometry, centre = self._matrix.geometry, self._centres[cell]
        if len(self._cells) == 1:
            return self._cells[0]
        own = geometry[self._cells[cell]]
        low, high = own.min(0), own.max(0)

        def remoteness(points: np.ndarray) -> np.ndarray:
            gaps = points - points.clip(low, high)
            return np.linalg.norm(gaps, axis=1) + 0.25 * np.linalg.norm(points - centre, axis=1)

        nearest = np.argsort(remoteness(self._centres), kind="stable")[:_CANDIDATE_CELLS]
        candidates = np.concatenate([self._cells[other] for other in nearest if other != cell])
        chosen = np.argsort(remoteness(geometry[candidates]), kind="stable")[: _NEAR_ROWS - len(own)]
        return np.unique(np.concatenate([self._cells[cell], candidates[chosen], self._far]))

    @torch.inference_mode(False)
    @torch.no_grad()
    def _factorised(self, cell: int) -> tuple[Tensor, Tensor, Tensor]:
        """A cell's local points, their Cholesky factor, and the whitened observations of the draws."""
        if cell not in self._kept:
            rows = self._local_rows(cell)
            factor = cholesky(self._matrix.square(rows, torch.float64), self._matrix.scale)
            assert self.paths.observed is not None
            observed = self.paths.observed[torch.from_numpy(rows)].to(factor.device)
            whitened = torch.linalg.solve_triangular(factor, observed, upper=False)
            self._kept[cell] = self._matrix.points_at(rows), factor, whitened
            if len(self._kept) > _KEPT_CELLS:
                self._kept.popitem(last=False)
        self._kept.move_to_end(cell)
        return self._kept[cell]

    def _local(self, cell: int, points: Tensor) -> Tensor:
        """v_loc, then the local prediction of each draw."""
        near, factor, whitened = self._factorised(cell)
        function, here = self._system.function, points.to(factor.device)
        coefficients = self._matrix.coefficients.to(factor.device)
        if here.requires_grad:
            cross = function.evaluate(coefficients, here, near)
        else:
            cross = choose_backend(function, coefficients, factor.device).block(here, near, torch.float64)
        loadings = torch.linalg.solve_triangular(factor.T, cross, upper=True, left=False)
        prior = function.paired(coefficients, here, here)
        bound = (prior - loadings.square().sum(1)).maximum(1e-15 * prior)
        return torch.cat([bound[:, None], loadings @ whitened], dim=1).to(points.device)

    def __call__(self, points: Tensor) -> Tensor:
        cells = self._tree.locate(points.detach().cpu().numpy())
        order = np.argsort(cells, kind="stable")
        # Many cells' factors would outweigh the data, so the backward pass makes them again.
        remakes = points.requires_grad and torch.is_grad_enabled() and len(np.unique(cells)) > _KEPT_CELLS
        variances = []
        for chunk in np.split(order, range(_POINTS_AT_ONCE * 8, len(order), _POINTS_AT_ONCE * 8)):
            here = points[torch.from_numpy(chunk)]
            ids, counts = np.unique(cells[chunk], return_counts=True)
            parts = [
                checkpoint(self._local, cell, piece, use_reentrant=False)
                if remakes
                else self._local(cell, piece)
                for cell, group in zip(ids.tolist(), here.split(counts.tolist()), strict=True)
                for piece in group.split(_POINTS_AT_ONCE)
            ]
            local, full = torch.cat(parts), self.paths.update(here)
            spread = (self.paths.prior(here) - full).square().mean(1)
            variances.append(_most_likely(local[:, 0], spread, (full - local[:, 1:]).square().mean(1)))
        return torch.cat(variances)[torch.from_numpy(np.argsort(order))]


def _most_likely(bound: Tensor, spread: Tensor, gap: Tensor) -> Tensor:
    """One Newton step, in logarithms, from bound · spread / (spread + gap) towards the likeliest split."""
    total = (spread + gap).clamp(min=1e-150)
    share, bound = spread / total, bound.clamp(min=1e-150)
    power = (1 - share) * (1 - 2 * share) / (share.square() + (1 - share).square())
    return bound * (share * (total / bound).pow(power)).clamp(max=1)
