"""Orders points so that neighbours in memory are neighbours in space."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

TILE = 64  # Rows in a leaf, unless a caller has a size of its own.
_FINEST = 8  # A leaf's own rows are halved on, down to this many.


def levels(size: int, leaf_size: int = TILE, finest: int = _FINEST) -> Iterator[ndarray]:
    """The bounds of the nodes at each depth. A node that is too small to split gets an empty twin."""
    bounds = np.array([0, size])
    yield bounds
    while (sizes := np.diff(bounds)).max() > finest:
        leaves = -(-sizes // leaf_size)
        within_leaf = 2 ** np.log2((sizes - 1).clip(min=1)).astype(np.int64)
        left = np.where(leaves > 1, leaves // 2 * leaf_size, np.where(sizes > finest, within_leaf, sizes))
        bounds = np.append(np.stack([bounds[:-1], bounds[:-1] + left], axis=1), size)
        yield bounds


@dataclass(frozen=True)
class KdTree:
    """Leaf i holds rows `order[i * leaf_size : (i + 1) * leaf_size]`."""

    order: ndarray
    leaf_size: int
    # The split between leaves i - 1 and i is at `thresholds[i]` along `axes[i]`.
    axes: ndarray
    thresholds: ndarray

    @classmethod
    def build(cls, points: ndarray, leaf_size: int = TILE) -> "KdTree":
        """Halve the rows along their widest axis, again and again."""
        from .cpu.sparse._halving import halve_nodes  # Importing numba takes a noticeable time.

        points, leaves = np.ascontiguousarray(points, np.float64), -(-len(points) // leaf_size)
        tree = cls(np.arange(len(points)), leaf_size, np.zeros(leaves, np.int64), np.zeros(leaves))
        for bounds in list(levels(len(points), leaf_size, min(leaf_size, _FINEST)))[1:]:
            axes, thresholds = halve_nodes(points, tree.order, bounds)
            cuts = bounds[1::2]
            between_leaves = (cuts % leaf_size == 0) & (bounds[:-1:2] < cuts) & (cuts < bounds[2::2])
            places = cuts[between_leaves] // leaf_size
            tree.axes[places], tree.thresholds[places] = axes[between_leaves], thresholds[between_leaves]
        return tree
