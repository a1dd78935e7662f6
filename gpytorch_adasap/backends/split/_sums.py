"""The terms of a kernel that a split product can serve, and the product with one of them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ...kernels._formula import DOT, GAUSSIAN, Factor, Formula
from ...policy._precision import dtype_for_sum
from ..cpu._backend import CpuBackend
from ..cpu.sparse._near import NearSums
from ._cloud import Cloud, Sorted
from ._grid import GridSums
from ._plan import Plan

_MOST_AXES = 3


class Term(NamedTuple):
    """A scale times one profile. With no columns, it is a constant."""

    scale: float
    profile: int
    columns: list[int]  # Of the points.


def simple_terms(formula: Formula, coefficients: ndarray, varies: ndarray) -> list[Term] | None:
    """The formula's terms, if each is linear or a profile of distance in few axes.

    `varies` tells for each column of the points whether it does. Constant columns add nothing to a distance.
    """
    terms = []
    for scale, factors in zip(coefficients.tolist(), formula, strict=False):
        if any(factor.profile > DOT for factor in factors):
            return None
        left = [f for f in factors if f.profile == DOT or varies[f.columns].any()]
        profile = left[0].profile if left else GAUSSIAN
        # Only Gaussians multiply to one profile of all their columns.
        if len(left) > 1 and any(factor.profile != GAUSSIAN for factor in left):
            return None
        columns = [c for f in left for c in range(f.start, f.stop) if profile == DOT or varies[c]]
        if profile != DOT and len(columns) > _MOST_AXES:
            return None
        terms.append(Term(scale, profile, columns))
    return terms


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
        """As `RadialSums.moved`."""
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
        """With a `derivative`, the entries are the kernel's slopes along that axis of the targets."""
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
        """How fast the square matrix's product changes, for each row of the points' `speeds` on an axis."""
        sums = np.zeros((1 + len(speeds), len(vector)))
        self.add(sums, np.vstack([vector, speeds * vector]), axis)
        return speeds * sums[0] - sums[1:]  # A source's slope is minus its target's.

    def _add_exactly(
        self, out: ndarray, targets: Sorted, sources: Sorted, vectors: ndarray, derivative: int
    ) -> None:
        if not (len(targets.points) and len(sources.points)):
            return
        formula = ((Factor(self._term.profile, 0, self._cloud.axes),),)
        backend = CpuBackend(formula, torch.from_numpy(np.array([self._term.scale])), 1)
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


def _taken(vectors: ndarray, chosen: Sorted) -> ndarray:
    return vectors if isinstance(chosen.rows, slice) else vectors.take(chosen.rows, axis=1)
