"""The product with one term of a kernel, for vectors that are rows."""

import math
from typing import Protocol

import numpy as np
import torch
from numpy import ndarray

from ...policy._precision import dtype_for_sum
from ..cpu.sparse._near import NearSums
from ._cloud import Cloud, Sorted
from ._grid import GridSums
from ._plan import Plan
from ._terms import Term

_STEP = 1e-5  # Of a central difference.


class Sums(Protocol):
    def add(self, out: ndarray, vectors: ndarray, derivative: int = -1) -> None:
        """With a `derivative`, the entries are the kernel's slopes along that axis of the targets."""

    def moved(self, vector: ndarray, axis: int, speeds: ndarray) -> ndarray:
        """How fast the square matrix's product changes, for each row of the points' `speeds` on an axis."""


def moved_by_distance(own: Sums, vector: ndarray, axis: int, speeds: ndarray) -> ndarray:
    sums = np.zeros((1 + len(speeds), len(vector)))
    own.add(sums, np.vstack([vector, speeds * vector]), axis)
    return speeds * sums[0] - sums[1:]  # A source's slope is minus its target's.


class LowRankSums:
    """A linear or constant term, which needs no approximation."""

    def __init__(self, term: Term, targets: ndarray, sources: ndarray) -> None:
        self._scale = term.scale
        self._targets, self._sources = (
            torch.from_numpy(points[:, term.columns] if term.columns else np.ones((len(points), 1)))
            for points in (targets, sources)
        )

    def add(self, out: ndarray, vectors: ndarray, derivative: int = -1) -> None:
        totals = torch.from_numpy(vectors) @ self._sources * self._scale
        torch.from_numpy(out).add_(totals @ self._targets.T if derivative < 0 else totals[:, [derivative]])

    def moved(self, vector: ndarray, axis: int, speeds: ndarray) -> ndarray:
        values = self._sources[:, axis].numpy()
        return self._scale * (speeds * (values @ vector) + np.outer(speeds @ vector, values))


class RadialSums:
    """A profile of distance: its grid and its near part inside the plan's box, and exact entries outside."""

    def __init__(self, term: Term, cloud: Cloud, plan: Plan, error: float) -> None:
        """`error` is relative to the term's scale."""
        self._term, self._cloud, self._parts = term, cloud, plan.parts
        inside = cloud.targets.within(plan.box), cloud.sources.within(plan.box)
        self._targets = cloud.targets.where(inside[0])
        self._sources = self._targets if cloud.targets is cloud.sources else cloud.sources.where(inside[1])
        self._outliers = cloud.targets.where(~inside[0]), cloud.sources.where(~inside[1])
        self._negligible = abs(term.scale) * error / (8 * math.sqrt(len(cloud.sources.points)))
        targets, sources = self._targets.points, self._sources.points
        dtype = dtype_for_sum(error, cloud.row_norm)
        self._grid = GridSums(targets, sources, plan, term.scale, error, dtype) if plan.spacing else None
        self._near: NearSums | None = None
        if radius := plan.parts.radius:
            self._entry_error = error / (4 * math.sqrt(cloud.neighbours(radius)))
            self._polynomials = {False: plan.parts.near_polynomial(self._entry_error)}
            self._near = NearSums(targets, sources, self._sources.bounds, radius, self._near_dtype(error))

    def _near_dtype(self, error: float) -> torch.dtype:
        """Rounding grows with the polynomial's terms, and with a panel's size beside the radius."""
        points, radius = self._targets.points, self._parts.radius
        sizes = (
            np.abs(points[1:] - points[:-1]).max(1, initial=0.0)[np.arange(1, len(points)) % 64 > 0] / radius
        )
        extent = max(np.abs(points).max(initial=0.0) / radius, 1.0)
        height = np.abs(self._polynomials[False]).sum() * (
            1 + 2 * math.sqrt((sizes**2).sum() / max(1, len(sizes)))
        )
        norm = height * math.sqrt(self._cloud.neighbours(radius)) / 4
        return dtype_for_sum(error, norm * max(1.0, extent / 1e4))

    def add(self, out: ndarray, vectors: ndarray, derivative: int = -1) -> None:
        in_place = isinstance(self._targets.rows, slice)
        own = _taken(vectors, self._sources)
        sums = out if in_place else np.zeros((len(vectors), len(self._targets.points)))
        if self._grid is not None:
            self._grid.add(sums, own, derivative)
        if self._near is not None:
            if (slope := derivative >= 0) not in self._polynomials:
                self._polynomials[slope] = self._parts.near_polynomial(self._entry_error, slope)
            self._near.add(sums, own, self._polynomials[slope] * self._term.scale, derivative)
        if not in_place:
            torch.from_numpy(out).index_add_(1, torch.from_numpy(self._targets.rows), torch.from_numpy(sums))
        self._add_exactly(out, self._outliers[0], self._cloud.sources, vectors, derivative)
        self._add_exactly(out, self._targets, self._outliers[1], vectors, derivative)

    def moved(self, vector: ndarray, axis: int, speeds: ndarray) -> ndarray:
        return moved_by_distance(self, vector, axis, speeds)

    def _add_exactly(
        self, out: ndarray, targets: Sorted, sources: Sorted, vectors: ndarray, derivative: int
    ) -> None:
        if not (len(targets.points) and len(sources.points)):
            return
        backend = self._term.profile.backend(self._cloud.axes, self._term.scale)
        a, b, rhs = (
            torch.from_numpy(array) for array in (targets.points, sources.points, _taken(vectors, sources))
        )
        sums = a.new_zeros(len(vectors), len(a))
        if derivative < 0:
            backend.multiplier(a, torch.float64)(sums, b, rhs.T, self._negligible)
        for own, vector in zip(sums, rhs, strict=True) if derivative >= 0 else ():
            slopes, _ = backend.gradient(
                a, b, a.new_ones(len(a), 1), vector[:, None], torch.float64, self._negligible
            )
            own.copy_(slopes[:, derivative])
        out[:, targets.rows] += sums.numpy()


class DenseSums:
    """A profile of distance by all its entries, for many columns at few points."""

    def __init__(self, term: Term, cloud: Cloud, dtype: torch.dtype) -> None:
        self._backend, self._cloud, self._dtype = term.profile.backend(cloud.axes, term.scale), cloud, dtype

    def add(self, out: ndarray, vectors: ndarray, derivative: int = -1) -> None:
        targets, sources = self._cloud.targets, self._cloud.sources
        a, b, rhs = map(torch.from_numpy, (targets.points, sources.points, _taken(vectors, sources).T))
        sums = a.new_zeros(len(vectors), len(a))
        if derivative < 0:
            self._backend.multiplier(a, self._dtype)(sums, b, rhs, 0.0)
        for step in (_STEP, -_STEP) if derivative >= 0 else ():
            shifted = a.clone()
            shifted[:, derivative] += step
            self._backend.multiplier(shifted, torch.float64)(sums, b, rhs / (2 * step), 0.0)
        out[:, targets.rows] += sums.numpy()

    def moved(self, vector: ndarray, axis: int, speeds: ndarray) -> ndarray:
        return moved_by_distance(self, vector, axis, speeds)


def _taken(vectors: ndarray, chosen: Sorted) -> ndarray:
    return vectors if isinstance(chosen.rows, slice) else vectors.take(chosen.rows, axis=1)
