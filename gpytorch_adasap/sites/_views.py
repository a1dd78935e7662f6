"""The ways to rank sites by their *remoteness* from a point, and which of them a kernel needs."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..kernels._derivatives import DerivativeKernel
from ..kernels._formula import CATEGORY, NOT_STATIONARY
from ..kernels._formula_kernel import FormulaKernel
from ..matrix._matrix import KernelMatrix
from ..support._rows import spread_rows

if TYPE_CHECKING:
    from ..backends.cpu.sparse._site_search import SiteIndex

_NEAR_POWER, _WIDE_POWER = 0.3, 1.0  # At 0, a point's sites would be its nearest rows.
_NEVER = 1e100  # The remoteness of a site that does not serve.
_TRIED_ROWS = 64
_ENTRIES = 1 << 21  # Of the kernel, that are ranked at once.


class Sites(NamedTuple):
    """An entry for each site."""

    rows: Tensor
    precisions: Tensor  # 0 for one that only fills up a node.
    outer_sizes: Tensor  # Of its parent.
    inner_sizes: Tensor  # Of its own node, which is 0 for a single place.


class View(Protocol):
    def nearest(self, points: Tensor, count: int) -> ndarray:
        """For each point, so many sites in order of growing remoteness."""

    def remoteness(self, sites: Tensor, offsets: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """That of some points' sites, and that which their children would have in their place.

        `offsets` are those from the point. `gains` are 2 k(point, site) − k(point, point).
        """


class ByDistance:
    """The distance in some columns, over a power of the size of the site's parent."""

    def __init__(
        self, matrix: KernelMatrix, sites: Sites, index: "SiteIndex", columns: list[int] | slice, power: float
    ) -> None:
        self._scales = matrix.site_scales[columns]
        sizes, children, *geometry = index
        self._sites, self._columns, self._power = sites, columns, power
        own = (np.ascontiguousarray(table[:, columns]) for table in geometry)
        self._index = type(index)(sizes ** (-2 * power), children, *own)

    def nearest(self, points: Tensor, count: int) -> ndarray:
        return self._index.nearest((points[:, self._columns] * self._scales).cpu().numpy(), count)

    def remoteness(self, sites: Tensor, offsets: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        distances = (offsets[..., self._columns] * self._scales).norm(dim=2).clamp(min=1e-30)
        sizes = (
            self._sites.outer_sizes[sites],
            (inner := self._sites.inner_sizes[sites]).where(inner > 0, 1.0),
        )
        outer, as_children = (distances * (-self._power * own.log()).exp() for own in sizes)
        return outer, as_children.where(inner > 0, _NEVER)


class ByKernel:
    """The prior variance of the difference from a single place. It takes an entry for every place."""

    def __init__(self, matrix: KernelMatrix, sites: Sites) -> None:
        self._matrix, is_place = matrix, (sites.inner_sizes == 0) & (sites.precisions > 0)
        self._places, points = is_place.nonzero()[:, 0], matrix.points[sites.rows]
        self._points, self._priors = (
            points[self._places],
            matrix.function.paired(matrix.coefficients, points, points),
        )
        # The rows of one category would tie.
        jitter = torch.from_numpy(np.random.default_rng(0).random(len(points))).to(points)
        self._factors = (1 + 1e-3 * jitter).where(is_place, 0.0)

    def nearest(self, points: Tensor, count: int) -> ndarray:
        matrix, found = self._matrix, []
        priors, factors = self._priors[self._places], self._factors[self._places]
        for own in points.split(max(1, _ENTRIES // len(priors))):
            entries = matrix.backend_on(own.device).block(own, self._points, torch.float64)
            entries.mul_(-2).add_(priors).add_(matrix.function.paired(matrix.coefficients, own, own)[:, None])
            found.append(self._places[entries.mul_(factors).topk(count, largest=False).indices])
        return torch.cat(found).cpu().numpy()

    def remoteness(self, sites: Tensor, offsets: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        factors = self._factors[sites]
        outer = ((self._priors[sites] - gains) * factors).clamp(min=1e-30).where(factors > 0, _NEVER)
        return outer, torch.full_like(outer, _NEVER)

    def distances(self, points: Tensor, others: Tensor) -> Tensor:
        """The prior deviation of the difference between each point and its own row of `others`."""
        kernel = partial(self._matrix.function.paired, self._matrix.coefficients)
        own, theirs = (kernel(flat, flat) for flat in (points, others.flatten(0, 1)))
        variances = own[:, None] + theirs.view(len(own), -1) - 2 * kernel(others, points[:, None])
        return variances.clamp(min=0).sqrt()


def _falls_with_distance(matrix: KernelMatrix) -> bool:
    """Whether it does among some rows from all over, and their neighbours."""
    places = spread_rows(matrix.size, _TRIED_ROWS)
    rows = matrix.tree_order[np.append(places, places - 1)]
    points = torch.from_numpy(matrix.geometry[rows])
    entries = matrix.block(rows, rows, torch.float64).cpu().flatten()
    distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist").flatten()
    return bool(entries[distances.argsort()].diff().max() <= 1e-5 * matrix.scale)


class Views(NamedTuple):
    turns: list[View]  # As they take turns to name a point's sites.
    ruler: ByKernel | None = None  # What measures distances, if the inputs say little of the kernel.


def views_for(matrix: KernelMatrix, sites: Sites, index: "SiteIndex") -> Views:
    function, by_distance = matrix.function, partial(ByDistance, matrix, sites, index)
    if isinstance(function, DerivativeKernel):
        return Views([by_distance(slice(function.num_inputs), _NEAR_POWER)])
    near = by_distance(slice(None), _NEAR_POWER)
    if not isinstance(function, FormulaKernel):
        if _falls_with_distance(matrix):
            return Views([near])
        by_kernel = ByKernel(matrix, sites)
        return Views([near, by_distance(slice(None), _WIDE_POWER), near, by_kernel], by_kernel)
    factors = [factor for term in function.formula for factor in term]
    radial = [factor for factor in factors if factor.profile not in (*NOT_STATIONARY, CATEGORY)]
    if len(factors) == len(radial) == 1:
        return Views([near])
    # Far rows may inform a part of the kernel, so every scale gets as many sites.
    wide = by_distance(slice(None), _WIDE_POWER)
    turns: list[View] = [near, wide, near, wide]
    # A row of another task is far in the task's columns, and may tell much about a point beside it.
    varying = np.flatnonzero(np.ptp(matrix.site_geometry, axis=0)).tolist()
    columns = [column for column in varying if any(f.start <= column < f.stop for f in radial)]
    if 0 < len(columns) < len(varying):
        turns[2] = by_distance(columns, _NEAR_POWER)
    # So may one that shares only a category with it, or the inputs of one term.
    if function.is_additive or any(factor.profile == CATEGORY for factor in factors):
        turns[3] = ByKernel(matrix, sites)
    return Views(turns)
