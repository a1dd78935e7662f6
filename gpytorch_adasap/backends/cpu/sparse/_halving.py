"""The compiled step of building a tree: each node of one depth is split along an axis or a direction."""

import numpy as np
from numpy import ndarray

from ..vector._jit import compiled, helper
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers

_SAMPLE = 256  # Rows from which a node's widest axis is judged.


@helper
def _widest_axis(points: ndarray, rows: ndarray) -> int:
    widest, largest, step = 0, -1.0, max(1, len(rows) // _SAMPLE)
    for axis in range(points.shape[1]):
        total, squares, count = 0.0, 0.0, 0
        for i in range(0, len(rows), step):
            offset = points[rows[i], axis] - points[rows[0], axis]
            total, squares, count = total + offset, squares + offset * offset, count + 1
        if squares - total * total / count > largest:
            widest, largest = axis, squares - total * total / count
    return widest


@helper
def _select(values: ndarray, rows: ndarray, cut: int) -> None:
    """Hoare's quickselect, on both arrays: no value before `cut` exceeds any from there on."""
    low, high, state = 0, len(values) - 1, 1
    while low < high:
        state = state * 48271 % 2147483647  # Scattered pivots, so that no order of the input is slow.
        a, b, c = values[low + state % (high - low + 1)], values[cut], values[high - state % (high - low)]
        pivot, i, j = max(min(a, b), min(max(a, b), c)), low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j], rows[i], rows[j] = values[j], values[i], rows[j], rows[i]
                i, j = i + 1, j - 1
        if j < cut:
            low = i
        if cut < i:
            high = j


@compiled()
def _halving_loop(worker: int, workers: int, arguments: tuple) -> None:
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    points, order, bounds, directions, buffer, axes, thresholds = arguments
    for node in range(len(axes) * worker // workers, len(axes) * (worker + 1) // workers):
        first, stop = bounds[2 * node], bounds[2 * node + 2]
        rows, values, cut = order[first:stop], buffer[first:stop], bounds[2 * node + 1] - first
        if 0 < cut < len(rows):
            if len(directions):
                for i in range(len(rows)):
                    total = 0.0
                    for axis in range(points.shape[1]):
                        total += points[rows[i], axis] * directions[node, axis]
                    values[i] = total
            else:
                axis = axes[node] = _widest_axis(points, rows)
                for i in range(len(rows)):
                    values[i] = points[rows[i], axis]
            _select(values, rows, cut)
            below = values[0]
            for i in range(cut):
                below = max(below, values[i])
            thresholds[node] = (below + values[cut]) / 2


def halve_nodes(
    points: ndarray, order: ndarray, bounds: ndarray, directions: ndarray | None = None
) -> tuple[ndarray, ndarray]:
    """Rearrange `order` into children with these `bounds`. Returns each split's axis and threshold.

    Without `directions`, a node is split along its widest axis.
    """
    nodes, directions = len(bounds) // 2, np.empty((0, 0)) if directions is None else directions
    axes, thresholds = np.zeros(nodes, np.int64), np.zeros(nodes)
    arguments = points, order, bounds, directions, np.empty(len(order)), axes, thresholds
    launch(_halving_loop, arguments, nodes, len(order) // 2)
    return axes, thresholds
