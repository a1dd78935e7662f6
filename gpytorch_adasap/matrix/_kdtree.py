"""Orders points so that neighbours in memory are neighbours in space."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray


@dataclass(frozen=True)
class KdTree:
    """Leaf i holds rows `order[i * leaf_size : (i + 1) * leaf_size]`."""

    order: ndarray
    leaf_size: int
    # The split between leaves i - 1 and i is at `thresholds[i]` along `axes[i]`.
    axes: ndarray
    thresholds: ndarray

    @classmethod
    def build(cls, points: ndarray, leaf_size: int) -> "KdTree":
        """Halve the rows along their widest axis, again and again, down to leaves of `leaf_size`."""
        leaves = -(-len(points) // leaf_size)
        tree = cls(np.arange(len(points)), leaf_size, np.zeros(leaves, np.int64), np.zeros(leaves))
        pending = [(0, leaves)]
        while pending:
            low, high = pending.pop()
            if high - low < 2:
                continue
            middle = (low + high) // 2
            rows = tree.order[low * leaf_size : high * leaf_size]
            axis = points[rows[:: max(1, len(rows) // 256)]].var(0).argmax()
            values, cut = points[rows, axis], (middle - low) * leaf_size
            ranks = values.argpartition(cut)
            rows[:] = rows[ranks]
            tree.axes[middle] = axis
            tree.thresholds[middle] = (values[ranks[:cut]].max() + values[ranks[cut]]) / 2
            pending += [(low, middle), (middle, high)]
        return tree
