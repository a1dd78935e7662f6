"""Cells for any number of inputs: the leaves of a k-d tree, each with near rows and far ones."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..backends._kdtree import KdTree
from ..matrix._matrix import KernelMatrix
from ..policy._memory import room_for
from ._batched import local_predictions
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

    @cached_property
    def _tables(self) -> tuple[Tensor, ...]:
        """On the data's device: the geometry, each cell's rows and centre, and the far rows."""
        order = self._tree.order
        members = np.pad(order, (0, -len(order) % _CELL_ROWS), mode="edge").reshape(-1, _CELL_ROWS)
        tables = self.matrix.geometry, members, self._centres, self._far
        return tuple(torch.from_numpy(table).to(self.matrix.points.device) for table in tables)

    def _rows_of(self, leaves: Tensor) -> Tensor:
        """Each cell's own rows, those nearest to its bounding box, and the far rows. Sorted, with repeats."""
        geometry, members, centres, far = self._tables
        own, centre = geometry[members[leaves]], centres[leaves, None]
        low, high = own.amin(1, keepdim=True), own.amax(1, keepdim=True)

        def remoteness(points: Tensor) -> Tensor:
            return (points - points.clamp(low, high)).norm(dim=2) + 0.25 * (points - centre).norm(dim=2)

        of_cells = remoteness(centres[None]).scatter_(1, leaves[:, None], -1.0)
        candidates = members[of_cells.argsort(dim=1, stable=True)[:, :_CANDIDATE_CELLS]].flatten(1)
        of_rows = remoteness(geometry[candidates])
        of_rows[:, :_CELL_ROWS] = -1
        of_rows[:, 1:].masked_fill_(candidates[:, 1:] == candidates[:, :-1], torch.inf)  # The padding.
        chosen = candidates.gather(1, of_rows.argsort(dim=1, stable=True)[:, :_NEAR_ROWS])
        return torch.cat([chosen, far.expand(len(leaves), -1)], dim=1).sort(dim=1).values

    def local_rows(self, cell: Cell) -> np.ndarray:
        if self.count == 1:
            return np.sort(self.cells[0])
        return np.unique(self._rows_of(self._tables[1].new_tensor([int(cell[0])])).cpu().numpy())

    def all_at_once(
        self, cells: Tensor, counts: Tensor, points: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        matrix, device = self.matrix, self.matrix.shards.main_device
        if device.type != "cuda" or self.count == 1:
            return None
        each = 8 * max(self.size**2, _CANDIDATE_CELLS * _CELL_ROWS * matrix.geometry.shape[1])
        batch, parts = max(1, room_for("factor batch", device) // (2 * each)), []
        groups = points.split([int(own.sum()) for own in counts.cpu().split(batch)])
        for leaves, own_counts, own in zip(
            cells[:, 0].split(batch), counts.split(batch), groups, strict=True
        ):
            rows = self._rows_of(leaves.to(matrix.points.device))
            if (part := local_predictions(matrix, rows, observed, own, own_counts)) is None:
                return None
            parts.append(part)
        whole = torch.cat(parts)
        return whole[:, 0], whole[:, 1:]
