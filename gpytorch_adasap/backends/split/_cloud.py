"""One term's points as a split product needs them: sorted, with wide gaps closed, and with their crowding."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._kdtree import TILE, KdTree
from ..cpu.sparse._boxes import leaf_bounds

_TRIMMED = np.array([0, 2, 8, 32, 128, 512])  # Points that a box may leave out at each end of each axis.
_PROBES, _WINDOW = 128, 1024


class Box(NamedTuple):
    low: ndarray
    high: ndarray
    outliers: int  # At most so many points lie outside.


class Sorted(NamedTuple):
    """Some rows in the order of a k-d tree."""

    rows: ndarray | slice
    points: ndarray
    bounds: ndarray  # Of the tree's leaves.

    @classmethod
    def of(cls, points: ndarray, is_sorted: bool) -> "Sorted":
        rows = slice(None) if is_sorted else KdTree.build(points).order
        return cls(rows, np.ascontiguousarray(points[rows]), leaf_bounds(len(points), TILE))

    def where(self, chosen: ndarray) -> "Sorted":
        if chosen.all():
            return self
        places = np.flatnonzero(chosen)
        rows = places if isinstance(self.rows, slice) else self.rows[places]
        return Sorted(rows, self.points[places], np.searchsorted(places, self.bounds))

    def within(self, box: Box) -> ndarray:
        if not box.outliers:
            return np.ones(len(self.points), bool)
        return np.logical_and.reduce((box.low <= self.points) & (self.points <= box.high), axis=1)


def _close_gaps(values: ndarray, reach: float) -> None:
    """Shrink each long, empty stretch of an axis to about the kernel's reach, and centre the axis."""
    if (spanned := np.ptp(values) / reach) > 8:
        occupied = np.unique(bins := values // reach)
        if len(occupied) < 0.75 * spanned:
            steps = np.diff(occupied, prepend=-np.inf).clip(max=2)
            runs = ((steps > 1).cumsum() - 1)[np.searchsorted(occupied, bins)]
            # Each run of bins counts from a point of its own, so that a far outlier costs the rest no digits.
            firsts = np.full(runs.max() + 1, np.inf)
            np.minimum.at(firsts, runs, values)
            values[:] = values - firsts[runs] + reach * steps.cumsum()[steps > 1][runs]
    values -= np.median(values[:: max(1, len(values) // 1024)])


class Cloud:
    """The targets and sources of one term. Without targets of its own, the matrix is square."""

    def __init__(self, sources: ndarray, targets: ndarray | None, reach: float, is_sorted: bool) -> None:
        """Beyond `reach`, the kernel is zero to rounding."""
        points = np.array(sources) if targets is None else np.concatenate([sources, targets])
        for values in points.T:
            _close_gaps(values, reach)
        self.axes = points.shape[1]
        self.sources = Sorted.of(points[: len(sources)], is_sorted)
        self.targets = self.sources if targets is None else Sorted.of(points[len(sources) :], False)
        trimmed = _TRIMMED[: np.searchsorted(_TRIMMED, len(points) // 64, side="right")].tolist()
        low, high = (np.stack([_least(sign * v, trimmed) for v in points.T], 1) * sign for sign in (1, -1))
        self.boxes = [Box(low[i], high[i], 2 * self.axes * count) for i, count in enumerate(trimmed)]
        self._distances = _sampled_distances(self.sources.points)

    @property
    def row_norm(self) -> float:
        """About that of a row of the kernel matrix, at a scale of 1."""
        return float(np.sqrt(self.neighbours(1.5)))

    def neighbours(self, radii: ndarray | float) -> ndarray:
        """The mean number of sources within each radius of a source, with itself."""
        size, (near, spread) = len(self.sources.points), self._distances
        counts = np.searchsorted(near, radii, side="right"), np.searchsorted(spread, radii, side="right")
        return np.maximum(counts[0] / _PROBES, counts[1] * (size / len(spread))).clip(1, size)


def _least(values: ndarray, ranks: list[int]) -> ndarray:
    """The values at these low ranks."""
    sample = values[:: max(1, len(values) // (16 * (ranks[-1] + 1)))]
    return np.sort(values[values <= np.partition(sample, ranks[-1])[ranks[-1]]])[ranks]


def _sampled_distances(points: ndarray) -> tuple[ndarray, ndarray]:
    """Sorted, from some points: to those beside them in the tree's order, and to others from all over."""
    size, rng = len(points), np.random.default_rng(0)
    probes = ((np.arange(_PROBES) + rng.random(_PROBES)) * size / _PROBES).astype(np.int64)
    window = min(size, _WINDOW)
    beside = (probes - window // 2).clip(0, size - window)[:, None] + np.arange(window)
    anywhere = (probes[:, None] + rng.integers(1, max(2, size), _WINDOW)) % size
    near, spread = (
        np.sort(np.sqrt(sum((v[rows] - v[probes, None]) ** 2 for v in points.T)), axis=None)
        for rows in (beside, anywhere)
    )
    return near, spread
