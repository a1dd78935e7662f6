"""Bounding boxes for the nodes of a k-d tree, through which compiled loops find the rows near a place."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..._kdtree import levels


class BoxTree(NamedTuple):
    """Node 1 is the root, and node i has the children 2i and 2i + 1. The leaves fill the second half."""

    boxes: ndarray  # The lowest and highest corner of each node. An empty node is infinitely far from all.
    bounds: ndarray  # Of the leaves' rows.

    @classmethod
    def around(cls, points: ndarray, bounds: ndarray) -> "BoxTree":
        corners = (
            over_nodes(np.minimum, points, bounds, np.inf),
            over_nodes(np.maximum, points, bounds, -np.inf),
        )
        return cls(np.stack(corners, axis=1), bounds)


def leaf_bounds(size: int, largest: int) -> ndarray:
    """For rows in the order of a `KdTree`: the first depth at which no node has more than `largest`."""
    return list(levels(size, finest=largest))[-1]


def over_nodes(combine: np.ufunc, values: ndarray, bounds: ndarray, empty: float) -> ndarray:
    """Combine the rows' values over each node of a `BoxTree`."""
    leaves, filled = len(bounds) - 1, np.flatnonzero(np.diff(bounds))
    nodes = np.full((2 * leaves, *values.shape[1:]), empty, values.dtype)
    nodes[leaves + filled] = combine.reduceat(values, bounds[filled])
    while leaves > 1:
        nodes[leaves // 2 : leaves] = combine(
            nodes[leaves : 2 * leaves : 2], nodes[leaves + 1 : 2 * leaves : 2]
        )
        leaves //= 2
    return nodes
