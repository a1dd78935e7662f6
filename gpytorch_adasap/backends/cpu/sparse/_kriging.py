"""The compiled weights that predict each group of targets from the noisy values at its own few sites.

A group's sites and targets are the columns of one upper Cholesky factor, which stops after the sites' rows.
"""

import numpy as np
from numpy import ndarray

from ..products._block import write_entries
from ..products._cholesky import GROUP, eliminate
from ..products._entries import CHUNK
from ..vector._jit import compiled, helper, scratch
from ..vector._simd import element, filled, fma, lanes, load, store
from ..vector._threads import ALL_WORKERS, addresses, run_workers

_BATCH = 16  # Groups that a thread takes at once.
_ABSENT = 1e60  # The noise that takes all weight from a missing neighbour.


@helper
def _substitute_back(panel: ndarray, upper: ndarray, count: int, out: ndarray) -> None:
    """out = U⁻¹ panel, for the factor U of the first `count` columns."""
    width = lanes(panel)
    for at in range(0, count * width, width):
        store(out, at, load(panel, at))
    for row in range(count - 1, -1, -1):
        column, lane = upper[row // width], row % width
        solved = load(out, row * width) * (1 / element(column, row * width + lane))
        store(out, row * width, solved)
        for at in range((row - 1) * width, -1, -width):
            store(out, at, fma(solved, -element(column, at + lane), load(out, at)))


@compiled()
def kriging_loop(worker: int, workers: int, arguments: tuple) -> None:
    """A row of `weights` for each target, and the variance that they explain."""
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    sites, noise, neighbours, targets, bounds, factors, coefficients, weights, explained = arguments
    width, count, features = lanes(sites), neighbours.shape[1], sites.shape[1]
    last = -(-count // width)  # The panels from here on hold targets alone, and take turns in one slot.
    points = scratch(sites, (last + 1) * features * width).reshape((last + 1, features, width))
    upper = scratch(sites, (last + 1) * count * width).reshape((last + 1, count * width))
    work, solved = scratch(sites, max(3 * CHUNK, count) * width), scratch(sites, count * width)
    picked = np.zeros((2, CHUNK), np.int64)
    for batch in range(worker * _BATCH, len(neighbours), workers * _BATCH):
        for group in range(batch, min(batch + _BATCH, len(neighbours))):
            shift, stop = (
                bounds[group] - count,
                bounds[group + 1],
            )  # A target's column is its row less the shift.
            for first in range(0, stop - shift, width):
                slot = min(first // width, last)
                panel, rows = upper[slot], min(count, first + width)
                for lane in range(width):
                    if first + lane < count:
                        point = sites[max(0, neighbours[group, first + lane])]
                    else:
                        point = targets[min(first + lane + shift, stop - 1)]
                    for feature in range(features):
                        points[slot, feature, lane] = point[feature]
                write_entries(points, slot, points, rows, factors, coefficients, work, picked, panel, width)
                for row in range(first, rows):
                    site = neighbours[group, row]
                    panel[row * width + row - first] += noise[site] if site >= 0 else _ABSENT
                for row in range(0, rows, GROUP):
                    eliminate(panel, row, upper[row // width], row % width, row >= first)
                if first + width > count:
                    squares = filled(sites, 0.0)
                    for at in range(0, count * width, width):
                        squares = fma(load(panel, at), load(panel, at), squares)
                    store(work, 0, squares)
                    _substitute_back(panel, upper, count, solved)
                    for lane in range(max(0, count - first), min(width, stop - shift - first)):
                        explained[first + lane + shift] = work[lane]
                        for row in range(count):
                            weights[first + lane + shift, row] = element(solved, row * width + lane)
