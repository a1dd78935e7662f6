"""A whole kernel between two sets of points as a split product, checked against exact entries."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...kernels._formula import Formula
from ...kernels._tangent import Tangent
from ...policy._rates import RATES
from ...support._rows import spread_rows
from ..cpu._backend import CpuBackend
from ._plan import Workload
from ._planners import Offer, Planner, planner_for
from ._sums import Sums
from ._terms import readings

_CHECKED_ROWS = 32
_LENIENCY = 4  # A sample of rows may show this many times the error, since the error is a mean over all rows.
_TIGHTENINGS = (1, 1 / 16, 1 / 256)  # Of the planned error, when a check fails.
_SHAPE_STEP = 0.03  # Of a central difference, as a share of the shape. It magnifies the products' errors.
_KEPT = 2


class _Request(NamedTuple):
    error: float
    workload: Workload


class SplitKernel:
    """Plans a product for each error that is asked for, and declines where the dense one is quicker."""

    def __init__(
        self,
        formula: Formula,
        coefficients: Tensor,
        sources: Tensor,
        targets: Tensor | None,
        is_sorted: bool,
        dense_speed: float,
        room: int,
    ) -> None:
        """Without `targets`, the matrix is square. Sources that are `is_sorted` come in a `KdTree`'s order.

        `dense_speed` is that of the dense product, beside one CPU's. A grid may take `room` bytes.
        """
        self._formula, self._dense_speed, self._room = formula, dense_speed, room
        self._coefficients = coefficients = coefficients.detach().double().cpu()
        self._sources = sources.detach().cpu().numpy()
        self._targets = self._sources if targets is None else targets.detach().cpu().numpy()
        self._exact, self._is_sorted = CpuBackend(formula, coefficients, 1), is_sorted
        varies = np.array(
            [
                (own != own[0]).any() or (other != own[0]).any()
                for own, other in zip(self._sources.T, self._targets.T, strict=True)
            ]
        )
        values, self._planners = coefficients.numpy(), list[Planner]()
        ways = [
            readings(scale, own, values, varies) for scale, own in zip(values.tolist(), formula, strict=False)
        ]
        is_sorted &= sum(bool(own[0].columns) for own in ways if own) == 1
        for own in ways if all(ways) else ():
            if (
                planner := planner_for(own, coefficients, self._targets, self._sources, is_sorted, room)
            ) is None:
                break
            self._planners.append(planner)
        self._terms = [planner.term for planner in self._planners]
        self._sums: dict[_Request, list[Sums] | None] = {}

    @property
    def is_possible(self) -> bool:
        return len(self._terms) == len(self._formula)

    def _offers(self, error: float, workload: Workload) -> list[Offer] | None:
        error, offers = error / math.sqrt(max(1, sum(not term.is_low_rank for term in self._terms))), []
        for planner in self._planners:
            share = min(0.1, error / max(abs(planner.term.scale), 1e-300))
            if (offer := planner.offer(share, workload)) is None:
                return None
            offers.append(offer)
        return offers

    def cost(self, error: float, columns: int, products: float) -> float:
        """Of one product. It is infinite if there is no way to that error."""
        offers = self._offers(error, Workload(columns, products)) if self.is_possible else None
        return math.inf if offers is None else sum(offer.cost for offer in offers)

    def dense_cost(self, columns: int) -> float:
        """Of the dense product. The CPU back end looks at each source once for each panel of targets."""
        pairs = max(planner.within_reach() for planner in self._planners)
        entry = RATES.entry_cost(columns, sum(map(len, self._formula)))
        return len(self._targets) * (pairs + len(self._sources) / 64) * entry / self._dense_speed

    def product(
        self, vectors: ndarray, error: float, products: float = 1, check: bool = False
    ) -> ndarray | None:
        """The products with K, or None if the dense route should make them.

        `products` is about how many will follow with the same error. Exact entries confirm the first of
        them, and any other that is to be `check`ed.
        """
        if not (self.is_possible and 0 < error < math.inf):
            return None
        request = _Request(
            2.0 ** math.floor(math.log2(error)), Workload(4 ** round(math.log(len(vectors), 4)), products)
        )
        if request in self._sums and not check:
            sums = self._sums[request] = self._sums.pop(request)  # The latest comes last.
            return None if sums is None else self._added(sums, vectors)
        self._sums = dict(list(self._sums.items())[1 - _KEPT :]) | {request: None}
        for tightening in _TIGHTENINGS:
            if (sums := self._prepared(request.error * tightening, request.workload)) is None:
                break
            if self.agrees(vectors, out := self._added(sums, vectors), _LENIENCY * error):
                self._sums[request] = sums
                return out
        return None

    def gradient(self, left: ndarray, right: ndarray, error: float) -> tuple[ndarray, ndarray] | None:
        """As `Backend.gradient`, for vectors that are rows. Or None, as for `product`."""
        if not all(term.scale for term in self._terms) or self.product(right, error) is None:
            return None
        in_targets, in_coefficients = np.zeros(self._targets.shape), np.zeros(len(self._coefficients))
        for index, (term, sums) in enumerate(
            zip(self._terms, list(self._sums.values())[-1] or [], strict=True)
        ):
            for derivative in range(-1, len(term.all_columns)):
                by_row = np.einsum("ij,ij->j", left, self._added([sums], right, derivative))
                if derivative < 0:
                    in_coefficients[index] = by_row.sum() / term.scale
                else:
                    in_targets[:, term.all_columns[derivative]] = by_row
        for index, slopes in self._shape_slopes(right, error):
            if slopes is None:
                return None
            in_coefficients[index] = np.einsum("ij,ij->", left, slopes)
        return in_targets, in_coefficients

    def _shape_slopes(self, vectors: ndarray, error: float) -> Iterator[tuple[int, ndarray | None]]:
        """For each coefficient after the scales: the products' derivative in it, or None as above."""
        sources = torch.from_numpy(self._sources)
        targets = None if self._targets is self._sources else torch.from_numpy(self._targets)
        for index in range(len(self._formula), len(self._coefficients)):
            step = torch.zeros_like(self._coefficients)
            step[index] = _SHAPE_STEP * self._coefficients[index]
            ahead, behind = (
                SplitKernel(
                    self._formula, own, sources, targets, self._is_sorted, self._dense_speed, self._room
                ).product(vectors, error)
                for own in (self._coefficients + step, self._coefficients - step)
            )
            yield (
                index,
                None if ahead is None or behind is None else (ahead - behind) / float(2 * step[index]),
            )

    def tangent_products(self, vector: ndarray, tangents: list[Tangent], error: float) -> ndarray | None:
        """A row for each tangent: that derivative of the square K, times a vector. Or None, as above."""
        if not (self.is_possible and all(term.scale for term in self._terms)):
            return None
        fastest = max((float(own.points.abs().max()) for own in tangents if own.columns), default=0.0)
        # An entry's error counts by the difference of two speeds, and rounding by the speeds themselves.
        all_sums = self._prepared(error, Workload(2, len(tangents)), 1 + fastest)
        if all_sums is None:
            return None
        out, rates = np.zeros((len(tangents), len(vector))), torch.stack([t.coefficients for t in tangents])
        for term, sums, own in zip(self._terms, all_sums, rates.T.cpu().numpy(), strict=False):
            if own.any():
                out += own[:, None] / term.scale * self._added([sums], vector[None])
            for axis, column in enumerate(term.all_columns):
                moves = {
                    index: tangent.points[:, tangent.columns.index(column)].cpu().numpy()
                    for index, tangent in enumerate(tangents)
                    if column in tangent.columns
                }
                if moves:
                    out[list(moves)] += sums.moved(vector, axis, np.stack(list(moves.values())))
        has_shapes = bool(rates[:, len(self._terms) :].any())
        for index, slopes in self._shape_slopes(vector[None], error) if has_shapes else ():
            if slopes is None:
                return None
            out += rates[:, index, None].cpu().numpy() * slopes
        return out

    def _prepared(self, error: float, workload: Workload, cancelling: float = 1.0) -> list[Sums] | None:
        """With more digits, if results will be subtracted that are `cancelling` times what they leave."""
        offers = self._offers(error, workload)
        if offers is None or sum(offer.cost for offer in offers) > self.dense_cost(workload.columns):
            return None
        return [offer.prepare(cancelling) for offer in offers]

    def _added(self, sums: list[Sums], vectors: ndarray, derivative: int = -1) -> ndarray:
        out = np.zeros((len(vectors), len(self._targets)))
        for term in sums:
            term.add(out, vectors, derivative)
        return out

    def agrees(self, vectors: ndarray, products: ndarray, error: float) -> bool:
        """Whether exact entries confirm the products, at some rows from all over."""
        rows = spread_rows(len(self._targets), _CHECKED_ROWS + 2)
        rows = rows[1:-1] if len(rows) > 2 else rows  # The first is the outermost, and so not typical.
        targets, sources = torch.from_numpy(self._targets[rows]), torch.from_numpy(self._sources)
        misses = torch.from_numpy(-products.take(rows, axis=1))
        self._exact.multiplier(targets, torch.float64)(misses, sources, torch.from_numpy(vectors).T, 0.0)
        allowed = error * torch.from_numpy(vectors).norm(dim=1) / math.sqrt(len(sources))
        return bool((misses.square().mean(1).sqrt() <= allowed).all())
