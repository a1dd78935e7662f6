"""A compiled search for nearest neighbours, among the rows whose rank is under each query's own limit."""

import numpy as np
from numpy import ndarray

from ..vector._jit import compiled, helper, inlined
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers
from ._boxes import BoxTree, leaf_bounds, over_nodes

_LEAF = 32
_BATCH = 256  # Queries that a thread takes at once. They are near each other, and so share the cache.


@inlined
def _gap(boxes: ndarray, node: int, queries: ndarray, query: int) -> float:
    squared = 0.0
    for axis in range(queries.shape[1]):
        here = queries[query, axis]
        squared += max(0.0, boxes[node, 0, axis] - here, here - boxes[node, 1, axis]) ** 2
    return squared


@helper
def replace_furthest(distances: ndarray, rows: ndarray, distance: float, row: int) -> None:
    """The two arrays are a heap, with the furthest row on top."""
    at, child = 0, 1
    while child < len(rows):
        child += distances[child + 1] > distances[child]
        if distances[child] <= distance:
            break
        distances[at], rows[at] = distances[child], rows[child]
        at, child = child, 2 * child + 1
    distances[at], rows[at] = distance, row


@compiled()
def _nearest_loop(worker: int, workers: int, arguments: tuple) -> None:
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    points, ranks, boxes, bounds, least_ranks, queries, limits, out = arguments
    leaves, distances = len(bounds) - 1, np.empty(out.shape[1] + 1)
    pending, gaps = np.empty(64, np.int64), np.empty(64)
    for first in range(worker * _BATCH, len(queries), workers * _BATCH):
        for query in range(first, min(first + _BATCH, len(queries))):
            rows, limit, depth = out[query], limits[query], 1
            for i in range(len(rows)):
                distances[i], rows[i] = np.inf, -1
            distances[len(rows)], pending[0], gaps[0] = -1.0, 1, 0.0
            while depth:
                depth -= 1
                node = pending[depth]
                if gaps[depth] >= distances[0] or least_ranks[node] >= limit:
                    continue
                if node < leaves:
                    left, right = (
                        _gap(boxes, 2 * node, queries, query),
                        _gap(boxes, 2 * node + 1, queries, query),
                    )
                    pending[depth], gaps[depth] = 2 * node + (left <= right), max(left, right)
                    pending[depth + 1], gaps[depth + 1] = 2 * node + (left > right), min(left, right)
                    depth += 2
                    continue
                for row in range(bounds[node - leaves], bounds[node - leaves + 1]):
                    squared = 0.0
                    for axis in range(points.shape[1]):
                        squared += (points[row, axis] - queries[query, axis]) ** 2
                    if (squared < distances[0]) & (ranks[row] < limit):
                        replace_furthest(distances, rows, squared, row)


class RankedPoints:
    """Points in the order of a `KdTree`, each with a rank from 0 up."""

    def __init__(self, points: ndarray, ranks: ndarray) -> None:
        tree = BoxTree.around(points, leaf_bounds(len(points), _LEAF))
        self._index = points, ranks, *tree, over_nodes(np.minimum, ranks, tree.bounds, len(ranks))

    def nearest(self, queries: ndarray, count: int, limits: ndarray | int) -> ndarray:
        """Each query's nearest `count` rows of rank under its limit, the furthest first. -1 fills gaps."""
        out = np.empty((len(queries), count), np.int32)
        arguments = *self._index, np.ascontiguousarray(queries), np.full(len(queries), limits, np.int64), out
        launch(_nearest_loop, arguments, -(-len(queries) // _BATCH), 16 * out.size)
        return out
