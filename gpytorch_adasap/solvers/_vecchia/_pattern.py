"""Which rows are averaged into sites, and which sites predict each site and each averaged row."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from ...backends._kdtree import KdTree
from ...backends.cpu.products._cholesky import GROUP
from ...backends.cpu.sparse._boxes import BoxTree, leaf_bounds, over_nodes
from ...backends.cpu.sparse._nearest import RankedPoints
from ...kernels._formula_kernel import FormulaKernel
from ...matrix._matrix import KernelMatrix

_SMALLEST_AVERAGE = 8
# By the number of inputs, in an average's noise variance: how much the function may bend along its diagonal.
_BENDING = {1: 0.2, 2: 0.6, 3: 2.5}
_ROW_NEIGHBOURS = {1: 8, 2: 20, 3: 36}
_NEIGHBOURS = 28


def _inputs(matrix: KernelMatrix) -> int:
    assert isinstance(matrix.function, FormulaKernel)
    return max(1, min(3, matrix.function.num_inputs))


def precisions_at(matrix: KernelMatrix, order: ndarray) -> ndarray:
    return matrix.precisions().cpu().numpy()[order]


def site_centres(points: ndarray, precisions: ndarray, starts: ndarray) -> tuple[ndarray, ndarray]:
    """The precision-weighted mean of each site's points, and its total precision."""
    if len(starts) == len(points):
        return points, precisions
    totals = np.add.reduceat(precisions, starts)
    return np.stack([np.add.reduceat(values * precisions, starts) / totals for values in points.T], 1), totals


def _site_starts(matrix: KernelMatrix, points: ndarray, precisions: ndarray) -> ndarray:
    """The first row of each site. An average is a largest node whose bending is lost in its noise."""
    tree = BoxTree.around(points, leaf_bounds(len(points), _SMALLEST_AVERAGE))
    totals, bounds = over_nodes(np.add, precisions, tree.bounds, 0.0), tree.bounds
    inner = np.zeros(len(points) + 1, np.int8)
    is_flat = np.ones(len(bounds) - 1, bool)
    while True:
        first, is_filled = len(is_flat), bounds[1:] > bounds[:-1]
        tried = np.flatnonzero(is_flat & is_filled)
        low, high = torch.from_numpy(tree.boxes[first + tried]).unbind(1)
        bending = matrix.bending(low, (low + high) / 2, high)
        is_flat[tried] = bending * totals[first + tried] <= _BENDING[_inputs(matrix)]
        chosen = tried[is_flat[tried]]
        inner[bounds[chosen] + 1] += 1
        inner[bounds[chosen + 1]] -= 1
        if first == 1 or not chosen.size:
            return np.flatnonzero(inner[:-1].cumsum(dtype=np.int8) == 0)
        is_flat, bounds = is_flat[::2] & is_flat[1::2], bounds[::2]


@dataclass(frozen=True)
class Pattern:
    """It stays valid when the matrix's entries change. Rows count in `order`, and sites in theirs."""

    order: ndarray
    starts: ndarray  # The first row of each site.
    earlier: ndarray  # For each site, the near ones of lower rank, padded with -1.
    averages: ndarray  # The sites that have several rows.
    around: ndarray  # For each of those, the near sites of any rank.

    @classmethod
    def find(cls, matrix: KernelMatrix, neighbours: int | None, rng: np.random.Generator) -> "Pattern":
        order = matrix.tree_order
        points, precisions = matrix.geometry[order], precisions_at(matrix, order)
        starts = _site_starts(matrix, points, precisions)
        centres, totals = site_centres(points, precisions, starts)
        averages = np.flatnonzero(np.diff(starts, append=len(order)) > 1)
        # Where sites are few, more neighbours for each cost little beside a pass over the rows.
        count = -(-(neighbours or _NEIGHBOURS * (1 + (4 * len(starts) < len(order)))) // GROUP) * GROUP
        # Precise sites come early, so that more of the others may use them.
        ranks = np.empty(len(starts), np.int64)
        ranks[np.argsort(rng.exponential(size=len(starts)) / totals)] = np.arange(len(starts))
        sites = KdTree.build(centres).order if len(averages) else np.arange(len(starts))
        search, numbers = RankedPoints(centres[sites], ranks[sites]), np.append(sites, -1).astype(np.int32)
        earlier = numbers[search.nearest(centres, count, ranks)]
        row_count = min(count, max(_ROW_NEIGHBOURS[_inputs(matrix)], count // (3 * GROUP) * GROUP))
        around = numbers[search.nearest(centres[averages], row_count, len(starts))]
        return cls(order, starts, earlier, averages, around)
