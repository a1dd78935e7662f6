"""Cells of training rows, each with the factor of its local rows, and the cells that serve a test point."""

from collections import OrderedDict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg import cholesky
from ..matrix._kdtree import KdTree
from ..matrix._matrix import KernelMatrix

# A cell's local rows are its own, filled up with near ones, and some far ones that all cells share.
_CELL_ROWS, _NEAR_ROWS, _FAR_ROWS = 256, 768, 256
_CANDIDATE_CELLS = 48
_BLEND = 0.04  # Of the thinnest cell beside a split: how far from the split its other side still counts.
KEPT_CELLS, KEPT_FOR_OPTIMISERS = 24, 96  # An optimiser comes back to the cells of all its restarts.


class LocalFactor(NamedTuple):
    rows: np.ndarray  # In ascending order.
    points: Tensor
    factor: Tensor  # Of K + D at those rows.
    whitened: Tensor  # The draws' observations there, divided by the factor.


class Neighbourhoods:
    """The leaves of a k-d tree over the training rows. They do not depend on any test point."""

    def __init__(self, matrix: KernelMatrix, observed: Tensor) -> None:
        """`observed` holds noisy observations of prior draws at all rows."""
        self._matrix, self._observed = matrix, observed
        geometry, size = matrix.geometry, matrix.size
        self._tree = KdTree.build(geometry, _CELL_ROWS if size > _NEAR_ROWS + _FAR_ROWS else size)
        self.cells = np.split(self._tree.order, range(self._tree.leaf_size, size, self._tree.leaf_size))
        self._centres = np.stack([geometry[rows].mean(0) for rows in self.cells])
        # Evenly spaced in the tree's order, and so spread over the data.
        self._far = self._tree.order[np.linspace(0, size - 1, _FAR_ROWS).astype(np.int64)]
        self._kept: OrderedDict[int, LocalFactor] = OrderedDict()
        self.capacity = KEPT_CELLS
        self._zones = torch.from_numpy(self._blending_zones())

    def _blending_zones(self) -> np.ndarray:
        """For each split, the start and the width of the zone in which both sides count."""
        geometry, tree = self._matrix.geometry, self._tree
        boxes = np.array([(own.min(0), own.max(0)) for own in (geometry[rows] for rows in self.cells)])
        zones, pending = np.ones((len(self.cells), 2)), [(0, len(self.cells))]
        while pending:
            low, high = pending.pop()
            if high - low > 1:
                middle = (low + high) // 2
                ends, threshold = boxes[low:high, :, tree.axes[middle]], tree.thresholds[middle]
                reaches = np.abs(ends - threshold).max(1)
                half = _BLEND * (reaches[reaches > 0].min() if reaches.any() else 1.0)
                # Rows that tie at a split stay on one side, or their point would visit every cell of them.
                ties = ends[: middle - low].max() == threshold
                zones[middle] = threshold - (0 if ties else half), 2 * half
                pending += [(low, middle), (middle, high)]
        return zones

    def memberships(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Pairs of a point and a cell, by cell, and their weights. A point's are smooth, and sum to one."""
        zones, axes = self._zones.to(points.device), torch.from_numpy(self._tree.axes).to(points.device)
        rows, weights = torch.arange(len(points), device=points.device), points.new_ones(len(points))
        low, high = torch.zeros_like(rows), torch.full_like(rows, len(self.cells))
        while (splits := high - low > 1).any():
            middle = (low + high) // 2
            starts, widths = zones[middle].T
            above = smooth_step((points[rows, axes[middle]] - starts) / widths) * splits
            down, up = above < 1, above > 0
            rows = torch.cat([rows[down], rows[up]])
            weights = torch.cat([(weights * (1 - above))[down], (weights * above)[up]])
            low, high = (
                torch.cat([low[down], middle[up]]),
                torch.cat([middle.where(splits, high)[down], high[up]]),
            )
        cells, order = low.sort(stable=True)
        return rows[order], cells, weights[order]

    def _local_rows(self, cell: int) -> np.ndarray:
        """The cell's own rows, those nearest to its bounding box, and the far rows."""
        geometry, centre = self._matrix.geometry, self._centres[cell]
        if len(self.cells) == 1:
            return self.cells[0]
        own = geometry[self.cells[cell]]
        low, high = own.min(0), own.max(0)

        def remoteness(points: np.ndarray) -> np.ndarray:
            gaps = points - points.clip(low, high)
            return np.linalg.norm(gaps, axis=1) + 0.25 * np.linalg.norm(points - centre, axis=1)

        nearest = np.argsort(remoteness(self._centres), kind="stable")[:_CANDIDATE_CELLS]
        candidates = np.concatenate([self.cells[other] for other in nearest if other != cell])
        chosen = np.argsort(remoteness(geometry[candidates]), kind="stable")[: _NEAR_ROWS - len(own)]
        return np.unique(np.concatenate([self.cells[cell], candidates[chosen], self._far]))

    @torch.inference_mode(False)
    @torch.no_grad()
    def factorised(self, cell: int) -> LocalFactor:
        if cell not in self._kept:
            rows = self._local_rows(cell)
            factor = cholesky(self._matrix.square(rows, torch.float64), self._matrix.scale)
            observed = self._observed[torch.from_numpy(rows)].to(factor.device)
            whitened = torch.linalg.solve_triangular(factor, observed, upper=False)
            self._kept[cell] = LocalFactor(rows, self._matrix.points_at(rows), factor, whitened)
            if len(self._kept) > self.capacity:
                self._kept.popitem(last=False)
        self._kept.move_to_end(cell)
        return self._kept[cell]


def smooth_step(position: Tensor) -> Tensor:
    """Rises from 0 to 1 as the position does, with no slope at either end."""
    position = position.clamp(0, 1)
    return position.square() * (3 - 2 * position)
