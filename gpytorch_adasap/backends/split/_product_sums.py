"""The product with a term that has a side. Each of its features becomes a column of the profile's product.

That product runs among the *places*: the distinct values of the profile's own columns.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...policy._rates import RATES
from ._side import Side, distinct
from ._sums import Sums, moved_by_distance
from ._terms import Term

_VALUES_AT_ONCE = 1 << 22


class Layout(NamedTuple):
    """Some rows, each as a place and a level."""

    places: Tensor
    of_places: Tensor
    levels: Tensor
    of_levels: Tensor
    room: int  # The bytes that a table may take.

    @classmethod
    def of(cls, points: ndarray, term: Term, room: int) -> "Layout":
        return cls(*distinct(points, term.columns), *distinct(points, term.side_columns), room)

    @property
    def _costs(self) -> tuple[float, float]:
        """Of folding for one feature: row by row, or through a table of all levels at all places."""
        cells = len(self.levels) * len(self.places)
        table = 2 * RATES.operation * cells + RATES.folding * len(self.places)
        return RATES.folding * len(self.of_places), table if 8 * cells <= self.room else np.inf

    @property
    def cost(self) -> float:
        return min(self._costs)

    @property
    def is_table(self) -> bool:
        return self._costs[1] < self._costs[0]

    def folded(self, vector: Tensor, features: Tensor) -> Tensor:
        """For each feature and place, the sum over the place's rows of the vector times that feature."""
        if not self.is_table:
            values = features.index_select(1, self.of_levels).mul_(vector)
            return values.new_zeros(len(features), len(self.places)).index_add_(1, self.of_places, values)
        table = vector.new_zeros(len(self.levels), len(self.places))
        table.view(-1).index_add_(0, self.of_levels * len(self.places) + self.of_places, vector)
        return features @ table

    def unfolded(self, sums: Tensor, features: Tensor) -> Tensor:
        """The transpose of `folded`."""
        if not self.is_table:
            return sums.index_select(1, self.of_places).mul_(features.index_select(1, self.of_levels)).sum(0)
        return (features.T @ sums).take(self.of_levels * len(self.places) + self.of_places)


class ProductSums:
    """`inner` is the profile's product among the places."""

    def __init__(
        self, term: Term, side: Side, rank: int, targets: Layout, sources: Layout, inner: Sums
    ) -> None:
        self._term, self._side, self._rank, self._inner = term, side, rank, inner
        self._targets, self._sources = targets, sources
        self._right = side.features(sources.levels)
        self._left = self._right if targets is sources else side.features(targets.levels)

    def _add(self, out: ndarray, vectors: ndarray, left: Tensor, right: Tensor, derivative: int) -> None:
        """With these features of the targets and sources, and a derivative of the profile."""
        targets, sources = self._targets, self._sources
        widest = max(len(own.places if own.is_table else own.of_places) for own in (targets, sources))
        step = max(4, _VALUES_AT_ONCE // widest)
        for into, vector in zip(torch.from_numpy(out), torch.from_numpy(vectors), strict=True):
            for own, others in zip(left.split(step), right.split(step), strict=True):
                sums = np.zeros((len(own), len(targets.places)))
                self._inner.add(sums, sources.folded(vector, others).numpy(), derivative)
                into += targets.unfolded(torch.from_numpy(sums), own)

    def _slopes(self, axis: int) -> Tensor:
        return self._side.slopes(self._targets.levels, self._term.all_columns[axis])

    def add(self, out: ndarray, vectors: ndarray, derivative: int = -1) -> None:
        if derivative < len(self._term.columns):
            self._add(out, vectors, self._left[: self._rank], self._right[: self._rank], derivative)
        else:  # A slope's error goes as the root of what the features miss, so it takes them all.
            self._add(out, vectors, self._slopes(derivative), self._right, -1)

    def moved(self, vector: ndarray, axis: int, speeds: ndarray) -> ndarray:
        if axis < len(self._term.columns):
            return moved_by_distance(self, vector, axis, speeds)
        sums, slopes = np.zeros((1 + len(speeds), len(vector))), self._slopes(axis)
        self._add(sums[:1], vector[None], slopes, self._right, -1)
        self._add(sums[1:], speeds * vector, self._left, slopes, -1)
        return speeds * sums[0] + sums[1:]
