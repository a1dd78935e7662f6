"""A compiled search for the sites of least *remoteness*: their distance over their node's *reach*."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..vector._jit import compiled, helper, inlined
from ..vector._simd import Vector, at_most, element, fma, load_eight, lowest_bit, maximum, store
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers
from ._nearest import replace_furthest

BRANCHES = 8
_BATCH = 4  # Queries that a thread takes at once.
_DEEPEST = 24


class SiteIndex(NamedTuple):
    """A tree whose root is node 0. Site `BRANCHES * node + lane` stands for a child of that node.

    Missing children are infinitely far away. The nodes whose children are nodes too come first.
    """

    closeness: ndarray  # For each node, one over the squared reach of its sites. It grows down the tree.
    children: ndarray  # (upper nodes, lanes)
    points: ndarray  # (nodes, features, lanes)
    lows: ndarray  # (upper nodes, features, lanes): the corners of the children's bounding boxes.
    highs: ndarray

    def nearest(self, queries: ndarray, count: int) -> ndarray:
        """For each finite query, so many sites in order of growing remoteness."""
        out = np.empty((len(queries), count), np.int32)
        arguments = *self, np.ascontiguousarray(queries), out
        launch(_search_loop, arguments, -(-len(queries) // _BATCH), 64 * out.size)
        return out


@inlined
def _squared_gaps(lows: ndarray, highs: ndarray, node: int, query: ndarray, zero: Vector) -> Vector:
    total = zero
    for feature in range(len(query)):
        at, here = (node * len(query) + feature) * BRANCHES, element(query, feature)
        gap = maximum(maximum(load_eight(lows, at) - here, here - load_eight(highs, at)), 0.0)
        total = fma(gap, gap, total)
    return total


@helper
def _search(index: tuple, query: ndarray, sites: ndarray, space: tuple) -> None:
    """Depth first, with the nearest child first. `sites` is a heap until the end."""
    closeness, children, points, lows, highs = index
    scores, values, pending, bounds = space
    values[:], scores[:], sites[:] = 0.0, np.inf, 0
    zero, depth = load_eight(values, 0), 1
    scores[len(sites)], pending[0], bounds[0] = -1.0, 0, 0.0
    while depth:
        depth -= 1
        node, squares = pending[depth], zero
        if bounds[depth] >= scores[0]:
            continue
        for feature in range(len(query)):
            gap = load_eight(points, (node * len(query) + feature) * BRANCHES) - element(query, feature)
            squares = fma(gap, gap, squares)
        store(values, 0, squares * closeness[node])
        near = at_most(load_eight(values, 0), scores[0])
        while near:
            lane, near = lowest_bit(near), near & (near - 1)
            if values[lane] < scores[0]:
                replace_furthest(scores, sites, values[lane], node * BRANCHES + lane)
        if node < len(children):
            store(values, 0, _squared_gaps(lows, highs, node, query, zero))
            first = depth
            for lane in range(BRANCHES):
                bound = values[lane] * closeness[children[node, lane]]
                if bound < scores[0]:
                    at, depth = depth, depth + 1
                    while at > first and bounds[at - 1] < bound:
                        pending[at], bounds[at], at = pending[at - 1], bounds[at - 1], at - 1
                    pending[at], bounds[at] = children[node, lane], bound
    for last in range(len(sites) - 1, 0, -1):
        score, site = scores[last], sites[last]
        scores[last], sites[last] = -1.0, sites[0]
        replace_furthest(scores, sites[:last], score, np.int64(site))


@compiled()
def _search_loop(worker: int, workers: int, arguments: tuple) -> None:
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    closeness, children, points, lows, highs, queries, out = arguments
    stack = BRANCHES * _DEEPEST
    space = np.empty(out.shape[1] + 1), np.empty(BRANCHES), np.empty(stack, np.int64), np.empty(stack)
    for first in range(worker * _BATCH, len(queries), workers * _BATCH):
        for query in range(first, min(first + _BATCH, len(queries))):
            _search((closeness, children, points, lows, highs), queries[query], out[query], space)
