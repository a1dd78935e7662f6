"""The training rows at every scale: a tree whose nodes can each stand in for all the rows below them.

A variance depends only on where the rows are and how precise they are, and hardly on where exactly the far
ones are. So a *site* is one row of a node, with the precision of the whole node.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from ..backends._kdtree import KdTree, levels
from ..matrix._matrix import KernelMatrix

_HALVINGS, _BRANCHES = 3, 8  # Of the k-d tree, from one level to the next.
_FLATNESS = 0.75  # How much sooner a node serves whole, if the function's bending in it is lost in its noise.
_JITTER = 0.01  # Of each size, so that the nodes of a regular grid do not tie.
ENDLESS = 1e60  # The size of the root, whose sites always serve.


class Places(NamedTuple):
    """The distinct points of the rows, in the order of a k-d tree. Repeats add up their precisions."""

    rows: ndarray  # One of each place.
    precisions: ndarray
    of_rows: ndarray  # Each row's place.

    @classmethod
    def of(cls, matrix: KernelMatrix) -> "Places":
        geometry = matrix.site_geometry
        mixture = np.random.default_rng(0).random(int(geometry.shape[1])) + 1
        keys = sum(column * share for column, share in zip(geometry.T, mixture, strict=True))
        _, firsts, of_rows = np.unique(keys, return_index=True, return_inverse=True)
        if len(firsts) == matrix.size and geometry is matrix.geometry:
            rows = matrix.tree_order
        else:
            rows = firsts[KdTree.build(geometry[firsts]).order]
        ranks = np.empty_like(rows)
        ranks[of_rows[rows]] = np.arange(len(rows))
        return cls(rows, np.bincount(ranks[of_rows], matrix.precisions().cpu().numpy()), ranks[of_rows])


class Level(NamedTuple):
    """The nodes at one depth. At the bottom they are the places."""

    rows: ndarray  # Those of their sites.
    precisions: ndarray
    sizes: ndarray  # Lengths, which shrink further where a node is flat.
    lows: ndarray
    highs: ndarray
    firsts: ndarray  # Of each node's children, in the level below.
    spans: ndarray  # Each node's first place, and the one after its last.


class _Moments(NamedTuple):
    """Of the places in each node, along each axis."""

    totals: ndarray  # Of their weights.
    means: ndarray
    variances: ndarray

    def pooled(self, firsts: ndarray, parents: ndarray) -> "_Moments":
        totals = np.add.reduceat(self.totals, firsts)
        shares = (self.totals / totals[parents])[:, None]
        means = np.add.reduceat(self.means * shares, firsts)
        squares = self.variances + (self.means - means[parents]) ** 2
        return _Moments(totals, means, np.add.reduceat(squares * shares, firsts))


def _bending(matrix: KernelMatrix, centres: ndarray, spreads: ndarray) -> ndarray:
    """From a spread below each centre to a spread above it, and never zero."""
    scales = matrix.site_scales.cpu()
    bending = matrix.bending(*(torch.from_numpy(centres + side * spreads) / scales for side in (-1, 0, 1)))
    return np.nan_to_num(bending).clip(min=1e-15 * (matrix.scale or 1.0))


def levels_of(matrix: KernelMatrix, places: Places) -> Iterator[Level]:
    """From the places up to the root."""
    rng, centres = np.random.default_rng(0), matrix.site_geometry[places.rows]
    bounds, depths = np.arange(len(centres) + 1), list(levels(len(centres)))
    sizes, spans = np.zeros(len(centres)), sliding_window_view(bounds, 2)
    yield (level := Level(places.rows, places.precisions, sizes, centres, centres, bounds, spans))
    # The moments of each node's places: by precision, and plainly, lest a precise row hide its neighbours.
    weighted, plain = (
        _Moments(own, centres, np.zeros(())) for own in (places.precisions, np.ones(len(centres)))
    )
    for wider in map(np.unique, [*depths[:0:-_HALVINGS], depths[0]]):
        firsts, bounds = np.searchsorted(bounds, wider[:-1]), wider
        parents = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(level.rows)))
        weighted, plain = (own.pooled(firsts, parents) for own in (weighted, plain))
        totals, centres, squares = weighted
        squares = np.maximum(squares, plain.variances)
        # A node takes the site of the child that is nearest to its centre.
        offsets = ((matrix.site_geometry[level.rows] - centres[parents]) ** 2).sum(1)
        rows = level.rows[firsts + in_lanes(offsets, firsts, np.inf).argmin(1)]
        harm = _bending(matrix, centres, np.sqrt(squares)) * totals
        sizes = np.sqrt(squares.sum(1)) * (harm / (1 + harm)) ** _FLATNESS
        sizes = sizes.clip(min=1 / ENDLESS) * np.exp(_JITTER * rng.standard_normal(len(sizes)))
        sizes = np.maximum(sizes, np.maximum.reduceat(level.sizes, firsts))
        corners = np.minimum.reduceat(level.lows, firsts), np.maximum.reduceat(level.highs, firsts)
        yield (level := Level(rows, totals, sizes, *corners, firsts, sliding_window_view(bounds, 2)))


def in_lanes(values: ndarray, firsts: ndarray, missing: float) -> ndarray:
    """From a value for each child to (parents, ..., lanes)."""
    children = firsts[:, None] + np.arange(_BRANCHES)
    table = values.take(children, axis=0, mode="clip")
    table[children >= np.append(firsts[1:], len(values))[:, None]] = missing
    return np.moveaxis(table, 1, -1)
