"""The training rows at every scale: a tree whose nodes can each stand in for all the rows below them.

A variance depends only on where the rows are and how precise they are, and hardly on where exactly the far
ones are. So a *site* is one row of a node, with the precision of the whole node.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..backends._kdtree import KdTree, levels
from ..kernels._formula import CATEGORY, NOT_STATIONARY
from ..kernels._formula_kernel import FormulaKernel
from ..matrix._matrix import KernelMatrix

_HALVINGS, _BRANCHES = 3, 8  # Of the k-d tree, from one level to the next.
_NEAR_POWER, _WIDE_POWER = 0.3, 1.0  # At 0, a point's sites would be its nearest rows.
_FEWEST_SITES = 128  # Of a point's first model, and twice as many with several views.
_FLATNESS = 0.75  # How much sooner a node serves whole, if the function's bending in it is lost in its noise.
_JITTER = 0.01  # Of each reach, so that the nodes of a regular grid do not tie.
_ENDLESS = 1e60  # The size of the root, whose sites always serve.


class Places(NamedTuple):
    """The distinct points of the rows, in the order of a k-d tree. Repeats add up their precisions."""

    rows: ndarray  # One of each place.
    precisions: ndarray
    of_rows: ndarray  # Each row's place.

    @classmethod
    def of(cls, matrix: KernelMatrix) -> "Places":
        geometry = matrix.geometry
        mixture = np.random.default_rng(0).random(int(geometry.shape[1])) + 1
        keys = sum(column * share for column, share in zip(geometry.T, mixture, strict=True))
        _, firsts, of_rows = np.unique(keys, return_index=True, return_inverse=True)
        if len(firsts) == matrix.size:
            rows = matrix.tree_order
        else:
            rows = firsts[KdTree.build(geometry[firsts]).order]
        ranks = np.empty_like(rows)
        ranks[of_rows[rows]] = np.arange(len(rows))
        return cls(rows, np.bincount(ranks[of_rows], matrix.precisions().cpu().numpy()), ranks[of_rows])


class _Level(NamedTuple):
    """The nodes at one depth. At the bottom they are the places."""

    rows: ndarray  # Those of their sites.
    precisions: ndarray
    sizes: ndarray  # Lengths, which shrink further where a node is flat.
    lows: ndarray
    highs: ndarray
    firsts: ndarray  # Of each node's children, in the level below.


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


class View(NamedTuple):
    """One way to rank sites: by distance in some columns, over a power of their parent's size."""

    columns: list[int] | slice
    power: float


def _turns(matrix: KernelMatrix) -> list[View]:
    """The views, as they take turns to name a point's sites.

    The first favours near rows, which is enough for a kernel of one distance. Other kernels may have parts
    that far rows inform, so a second view gives every scale as many sites. A third may ignore tasks and
    categories, since a row of another one can tell much about a point beside it.
    """
    assert isinstance(matrix.function, FormulaKernel)
    factors = [factor for term in matrix.function.formula for factor in term]
    varying = np.flatnonzero(np.ptp(matrix.geometry, axis=0)).tolist()
    radial = [f for f in factors if f.profile not in (*NOT_STATIONARY, CATEGORY)]
    columns = [column for column in varying if any(f.start <= column < f.stop for f in radial)]
    near, wide = View(slice(None), _NEAR_POWER), View(slice(None), _WIDE_POWER)
    if 0 < len(columns) < len(varying):
        return [near, wide, View(columns, _NEAR_POWER), wide]
    return [near] if len(factors) == len(radial) == 1 else [near, wide]


def _bending(matrix: KernelMatrix, centres: ndarray, spreads: ndarray) -> ndarray:
    """The prior variance of the function at each centre, less its mean a spread to either side."""
    low, middle, high = (torch.from_numpy(centres + side * spreads) for side in (-1, 0, 1))
    terms = (1, middle, middle), (0.25, low, low), (0.25, high, high), (0.5, low, high)
    pairs = *terms, (-1, low, middle), (-1, high, middle)
    coefficients = matrix.coefficients.cpu()
    bending = sum(share * matrix.function.paired(coefficients, a, b).numpy() for share, a, b in pairs)
    return np.nan_to_num(bending).clip(min=1e-15 * (matrix.scale or 1.0))


def _levels(matrix: KernelMatrix, places: Places) -> Iterator[_Level]:
    """From the places up to the root."""
    rng, centres = np.random.default_rng(0), matrix.geometry[places.rows]
    bounds, depths = np.arange(len(centres) + 1), list(levels(len(centres)))
    yield (level := _Level(places.rows, places.precisions, np.zeros(len(centres)), centres, centres, bounds))
    # The moments of each node's places: by precision, and plainly, lest a precise row hide its neighbours.
    weighted, plain = (
        _Moments(own, centres, np.zeros(())) for own in (places.precisions, np.ones(len(centres)))
    )
    for wider in map(np.unique, [*depths[:0:-_HALVINGS], depths[0]]):
        firsts, bounds = np.searchsorted(bounds, wider[:-1]), wider
        parents = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(level.rows)))
        weighted, plain = (own.pooled(firsts, parents) for own in (weighted, plain))
        totals, centres, squares = (
            weighted.totals,
            weighted.means,
            np.maximum(weighted.variances, plain.variances),
        )
        # A node takes the site of the child that is nearest to its centre.
        offsets = ((matrix.geometry[level.rows] - centres[parents]) ** 2).sum(1)
        rows = level.rows[firsts + _in_lanes(offsets, firsts, np.inf).argmin(1)]
        harm = _bending(matrix, centres, np.sqrt(squares)) * totals
        sizes = np.sqrt(squares.sum(1)) * (harm / (1 + harm)) ** _FLATNESS
        sizes = sizes.clip(min=1 / _ENDLESS) * np.exp(_JITTER * rng.standard_normal(len(sizes)))
        sizes = np.maximum(sizes, np.maximum.reduceat(level.sizes, firsts))
        corners = np.minimum.reduceat(level.lows, firsts), np.maximum.reduceat(level.highs, firsts)
        yield (level := _Level(rows, totals, sizes, *corners, firsts))


def _in_lanes(values: ndarray, firsts: ndarray, missing: float) -> ndarray:
    """From a value for each child to (parents, ..., lanes)."""
    children = firsts[:, None] + np.arange(_BRANCHES)
    table = values.take(children, axis=0, mode="clip")
    table[children >= np.append(firsts[1:], len(values))[:, None]] = missing
    return np.moveaxis(table, 1, -1)


class SiteTree:
    """`rows`, `precisions`, `outer_sizes` and `inner_sizes` have an entry for each site.

    The last two are the sizes of its parent and of its own node. `turns` index the `views`.
    """

    def __init__(self, matrix: KernelMatrix, places: Places) -> None:
        from ..backends.cpu.sparse._site_search import SiteIndex  # Importing numba takes a noticeable time.

        self.matrix, self.places, turns = matrix, places, _turns(matrix)
        self.views = [view for place, view in enumerate(turns) if view not in turns[:place]]
        self.turns = [self.views.index(view) for view in turns]
        self.fewest_sites = _FEWEST_SITES * min(2, len(turns))
        down = list(_levels(matrix, places))[::-1]
        pairs = [(below, above.firsts) for above, below in pairwise(down)]

        def table(name: str, missing: float, count: int = len(pairs)) -> ndarray:
            parts = [_in_lanes(getattr(level, name), firsts, missing) for level, firsts in pairs[:count]]
            return np.ascontiguousarray(np.concatenate(parts))

        rows, precisions = table("rows", 0), table("precisions", 0.0)
        points = np.ascontiguousarray(matrix.geometry[rows].transpose(0, 2, 1))
        np.copyto(points, np.inf, where=(precisions == 0)[:, None])
        sizes = np.concatenate([np.full(1, _ENDLESS), *(level.sizes for level in down[1:-1])])
        ends = pairwise(np.cumsum([len(level.rows) for level in down[:-1]]))
        numbered = zip((np.arange(*own) for own in ends), pairs[:-1], strict=True)
        children = np.concatenate([_in_lanes(numbers, firsts, 0) for numbers, (_, firsts) in numbered])
        geometry = points, table("lows", np.inf, -1), table("highs", -np.inf, -1)
        self._indices = [
            SiteIndex(
                sizes ** (-2 * power), children, *(np.ascontiguousarray(own[:, columns]) for own in geometry)
            )
            for columns, power in self.views
        ]
        self._levels = [(level.rows, level.precisions) for level in down]
        self._leaves = down[-2].firsts, down[-2].sizes
        tables = rows, precisions, sizes.repeat(_BRANCHES), table("sizes", 0.0)
        self.rows, self.precisions, self.outer_sizes, self.inner_sizes = (
            torch.from_numpy(own).flatten().to(matrix.points.device) for own in tables
        )

    def nearest(self, points: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
        """Each point's sites from so many rounds of turns, and whether each is named for the first time."""
        here, sites = (
            points.detach().cpu().numpy(),
            np.empty((len(points), rounds * len(self.turns)), np.int64),
        )
        namers = np.tile(self.turns, rounds)
        for number, (index, view) in enumerate(zip(self._indices, self.views, strict=True)):
            sites[:, namers == number] = index.nearest(here[:, view.columns], int((namers == number).sum()))
        named, order = np.divmod(np.sort(sites * len(namers) + np.arange(len(namers))), len(namers))
        is_new = np.empty(sites.shape, bool)
        np.put_along_axis(is_new, order, np.diff(named, prepend=-1) > 0, 1)
        return torch.from_numpy(sites).to(points.device), torch.from_numpy(is_new).to(points.device)

    def spacings(self) -> Tensor:
        """For each row, the size of its smallest node."""
        firsts, sizes = self._leaves
        of_places = sizes.repeat(np.diff(firsts, append=len(self.places.rows)))
        return torch.from_numpy(of_places[self.places.of_rows]).to(self.rows.device)

    def level(self, most: int) -> tuple[Tensor, Tensor]:
        """The points and precisions of the finest level that has at `most` so many sites."""
        own = next(level for level in reversed(self._levels) if len(level[0]) <= most)
        rows, precisions = (torch.from_numpy(values).to(self.rows.device) for values in own)
        return self.matrix.points[rows], precisions
