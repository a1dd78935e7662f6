"""Cells for any number of inputs: the leaves of a k-d tree, each with near rows and far ones."""

import numpy as np
import torch
from torch import Tensor

from ..backends._kdtree import KdTree
from ..matrix._matrix import KernelMatrix
from ._cells import BLEND, Cell, Cells, smooth_step

# A cell's local rows are its own, filled up with near ones, and some far ones that all cells share.
_CELL_ROWS, _NEAR_ROWS, _FAR_ROWS = 256, 768, 256
_CANDIDATE_CELLS = 48


class TreeCells(Cells):
    """A cell is named by its leaf's number. `cells` holds each one's own rows."""

    size = _NEAR_ROWS + _FAR_ROWS

    def __init__(self, matrix: KernelMatrix) -> None:
        self.matrix = matrix
        geometry, size = matrix.geometry, matrix.size
        self._tree = KdTree.build(geometry, _CELL_ROWS if size > self.size else size)
        self.cells = np.split(self._tree.order, range(self._tree.leaf_size, size, self._tree.leaf_size))
        self._centres = np.stack([geometry[rows].mean(0) for rows in self.cells])
        # Evenly spaced in the tree's order, and so spread over the data.
        self._far = self._tree.order[np.linspace(0, size - 1, _FAR_ROWS).astype(np.int64)]
        self.count = len(self.cells)
        self._zones = torch.from_numpy(self._blending_zones())

    def _blending_zones(self) -> np.ndarray:
        """For each split, the start and the width of the zone in which both sides count."""
        geometry, tree = self.matrix.geometry, self._tree
        boxes = np.array([(own.min(0), own.max(0)) for own in (geometry[rows] for rows in self.cells)])
        zones, pending = np.ones((len(self.cells), 2)), [(0, len(self.cells))]
        while pending:
            low, high = pending.pop()
            if high - low > 1:
                middle = (low + high) // 2
                ends, threshold = boxes[low:high, :, tree.axes[middle]], tree.thresholds[middle]
                reaches = np.abs(ends - threshold).max(1)
                half = BLEND * (reaches[reaches > 0].min() if reaches.any() else 1.0)
                # If rows tie at the split, the zone starts there. A test point at their place then takes the
                # lower side alone, and not every cell over which they are spread.
                ties = ends[: middle - low].max() == threshold
                zones[middle] = threshold - (0 if ties else half), 2 * half
                pending += [(low, middle), (middle, high)]
        return zones

    def memberships(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
        return rows[order], cells[:, None], weights[order]

    def local_rows(self, cell: Cell) -> np.ndarray:
        """The cell's own rows, those nearest to its bounding box, and the far rows."""
        leaf = int(cell[0])
        geometry, centre = self.matrix.geometry, self._centres[leaf]
        if len(self.cells) == 1:
            return np.sort(self.cells[0])
        own = geometry[self.cells[leaf]]
        low, high = own.min(0), own.max(0)

        def remoteness(points: np.ndarray) -> np.ndarray:
            gaps = points - points.clip(low, high)
            return np.linalg.norm(gaps, axis=1) + 0.25 * np.linalg.norm(points - centre, axis=1)

        nearest = np.argsort(remoteness(self._centres), kind="stable")[:_CANDIDATE_CELLS]
        candidates = np.concatenate([self.cells[other] for other in nearest if other != leaf])
        chosen = np.argsort(remoteness(geometry[candidates]), kind="stable")[: _NEAR_ROWS - len(own)]
        return np.unique(np.concatenate([self.cells[leaf], candidates[chosen], self._far]))
