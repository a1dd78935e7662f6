"""Cells for up to three inputs: small cubes, each with the rows nearest to its centre.

A point's cube comes from a ladder of grids, by the distance to its 64th nearest row. So the point is always
near the middle of its local rows: in a cluster, in a hole, or far outside the data.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..backends.cpu._backend import CpuBackend
from ..backends.cpu.sparse._grouped_rows import GroupedRows
from ..backends.cpu.sparse._nearest import RankedPoints
from ..kernels._formula_kernel import FormulaKernel
from ..matrix._matrix import KernelMatrix
from ..policy._precision import SINGULAR_NOISE
from ._cells import BLEND, Cell, Cells, smooth_step

_NEAR_ROWS, _SIDE = 64, 0.5  # A cube's side is at least this share of the distance to so many rows.
_SIDES = 1e-5, 1e5  # Bounds, in the units of the points.
_LEVELS = 2  # Grids to each doubling of the side.
_OFFSET = 0.3183  # Of each grid, so that round coordinates do not lie on borders.
# Shares of the local rows that are the nearest in ever thinner samples. The thin ones reach across holes.
_SHELLS = ((13 / 16, 1), (7 / 32, 8), (3 / 32, 64))


def row_search(matrix: KernelMatrix) -> RankedPoints:
    """The rows in the tree's order, with the random ranks from which thin samples are taken."""
    return RankedPoints(matrix.geometry[matrix.tree_order], np.random.default_rng(0).permutation(matrix.size))


def _either_side(places: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The unit intervals that places belong to: a place's index, the interval's start, and its weight."""
    border = places.detach().round()
    above = smooth_step((places - border) / (2 * BLEND) + 0.5)
    down, up = (above < 1).nonzero()[:, 0], (above > 0).nonzero()[:, 0]
    shares = torch.cat([(weights * (1 - above))[down], (weights * above)[up]])
    return torch.cat([down, up]), torch.cat([border[down] - 1, border[up]]), shares


class GridCells(Cells):
    """A cell is named by its centre."""

    count = math.inf

    def __init__(self, matrix: KernelMatrix, search: RankedPoints, size: int) -> None:
        self.matrix, self._search, self.size = matrix, search, size

    def memberships(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        matrix, points = self.matrix, points.nan_to_num(0.0, 0.0, 0.0)
        near = self._search.nearest(points.detach().cpu().numpy(), _NEAR_ROWS, matrix.size)
        squared = (points - matrix.points[matrix.tree_order[near[:, 0]]]).square().sum(1) * _SIDE**2
        levels = squared.clamp(_SIDES[0] ** 2, _SIDES[1] ** 2).log2() * (_LEVELS / 2) + 1
        rows, levels, weights = _either_side(levels, points.new_ones(len(points)))
        sides, centres = torch.exp2(levels / _LEVELS), points.new_empty(len(rows), 0)
        for axis in range(points.shape[1]):
            pairs, starts, weights = _either_side(points[rows, axis] / sides + _OFFSET, weights)
            rows, sides = rows[pairs], sides[pairs]
            centres = torch.cat([centres[pairs], ((starts + 0.5 - _OFFSET) * sides)[:, None]], dim=1)
        order = torch.from_numpy(np.lexsort(centres.cpu().numpy().T)).to(points.device)
        return rows[order], centres[order], weights[order]

    def _table(self, centres: ndarray) -> ndarray:
        """The local rows of each cell, padded with -1."""
        size, order = self.matrix.size, self.matrix.tree_order
        rows = np.hstack(
            [self._search.nearest(centres, int(share * self.size), size // every) for share, every in _SHELLS]
        )
        by_row = rows.argsort(1, kind="stable")
        in_order = np.take_along_axis(rows, by_row, 1)
        in_order[:, 1:][in_order[:, 1:] == in_order[:, :-1]] = -1
        np.put_along_axis(rows, by_row, in_order, 1)
        rows = np.take_along_axis(rows, (rows < 0).argsort(1, kind="stable")[:, : self.size], 1)
        return np.where(rows < 0, -1, order[rows]).astype(np.int32)

    def local_rows(self, cell: Cell) -> ndarray:
        rows = self._table(np.array([cell]))[0]
        return np.sort(rows[rows >= 0]).astype(np.int64)

    def all_at_once(
        self, cells: Tensor, counts: Tensor, points: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        matrix, here = self.matrix, points.cpu().contiguous().numpy()
        assert isinstance(matrix.function, FormulaKernel)
        if (
            matrix.noise.least < SINGULAR_NOISE * matrix.scale
        ):  # A factor may need jitter, which the loop lacks.
            return None
        table, bounds = self._table(cells.cpu().numpy()), np.append(0, counts.cpu().numpy().cumsum())
        backend = CpuBackend(matrix.function.formula, matrix.coefficients.cpu(), 1)
        sites, noise = (
            np.ascontiguousarray(matrix.geometry),
            matrix.noise.variances.cpu().contiguous().numpy(),
        )
        weights, explained = backend.kriging(sites, noise, table, here, bounds, np.float64)
        if not np.isfinite(explained).all():
            return None
        local = GroupedRows(table.clip(min=0), bounds, bounds[:-1], weights)
        predictions = np.zeros((observed.shape[1], len(here)))
        for out, draws in zip(
            np.split(predictions, range(8, len(predictions), 8)), observed.split(8, 1), strict=True
        ):
            local.add_product(out, draws.T.cpu().contiguous().numpy())
        return torch.from_numpy(explained).to(points.device), torch.from_numpy(predictions.T).to(
            points.device
        )
