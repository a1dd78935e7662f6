"""For one term between two sets of points: what its product costs for an error, and that product."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

from numpy import ndarray
from torch import Tensor

from ...policy._precision import dtype_for_sum
from ...policy._rates import RATES
from ._cloud import Cloud
from ._plan import Workload, choose_plan
from ._product_sums import Layout, ProductSums
from ._side import Side
from ._sums import DenseSums, LowRankSums, RadialSums, Sums
from ._terms import Term

_SKIPPED = 1e-9  # Of a term's scale: about what the dense product skips.
_VANISHED = 1e-20


class Offer(NamedTuple):
    cost: float
    # Takes how many times what they leave its results will be, when they are subtracted.
    prepare: Callable[[float], Sums]


class Planner(Protocol):
    term: Term

    def offer(self, error: float, workload: Workload) -> Offer | None:
        """`error` is relative to the term's scale. There is no offer if float64 cannot reach it."""

    def within_reach(self) -> float:
        """The sources that a dense product would visit for a target."""


class LowRankPlanner:
    def __init__(self, term: Term, targets: ndarray, sources: ndarray) -> None:
        self.term, self._targets, self._sources = term, targets, sources

    def offer(self, error: float, workload: Workload) -> Offer:
        return Offer(0.0, lambda _: LowRankSums(self.term, self._targets, self._sources))

    def within_reach(self) -> float:
        return len(self._sources)


class RadialPlanner:
    def __init__(self, term: Term, targets: ndarray, sources: ndarray, is_sorted: bool, room: int) -> None:
        self._room = room
        self.term, self._targets, self._sources, self._is_sorted = term, targets, sources, is_sorted

    @cached_property
    def cloud(self) -> Cloud:
        columns = self.term.columns
        targets = None if self._targets is self._sources else self._targets[:, columns]
        return Cloud(self._sources[:, columns], targets, self.term.profile.reach(_VANISHED), self._is_sorted)

    def offer(self, error: float, workload: Workload) -> Offer | None:
        if (plan := choose_plan(self.cloud, self.term.profile, error, workload, self._room)) is None:
            return None
        return Offer(
            plan.cost, lambda cancelling: RadialSums(self.term, self.cloud, plan, error / cancelling)
        )

    def within_reach(self) -> float:
        return float(self.cloud.neighbours(self.term.profile.reach(_SKIPPED)))


class ProductPlanner:
    def __init__(self, term: Term, side: Side, targets: Layout, sources: Layout) -> None:
        self.term, self._side, self._targets, self._sources = term, side, targets, sources
        places = sources.places.numpy()
        self._inner = RadialPlanner(
            term, places if targets is sources else targets.places.numpy(), places, False, sources.room
        )
        self._rows_of_a_place = len(sources.of_places) / len(places)

    @classmethod
    def best(
        cls, terms: list[Term], coefficients: Tensor, targets: ndarray, sources: ndarray, room: int
    ) -> "ProductPlanner | None":
        """Of the readings of one term, that with the fewest values at its places."""
        found = []
        for term in terms:
            layout = Layout.of(sources, term, room)
            if (side := Side.find(term, coefficients, layout.levels, room)) is not None:
                found.append((side.rank * len(layout.places), term, side, layout))
        if not found:
            return None
        _, term, side, layout = min(found, key=lambda entry: entry[0])
        return cls(term, side, layout if targets is sources else Layout.of(targets, term, room), layout)

    def offer(self, error: float, workload: Workload) -> Offer | None:
        side, cloud, targets, sources = self._side, self._inner.cloud, self._targets, self._sources
        error /= side.scale
        # What the features miss is known at the sources' levels alone.
        missed = error / (4 * cloud.row_norm * math.sqrt(self._rows_of_a_place)) * (targets is sources)
        rank, error = side.rank_for(missed), error / math.sqrt(1 + self._rows_of_a_place * side.mean_square)

        def dense(cancelling: float) -> DenseSums:
            return DenseSums(self.term, cloud, dtype_for_sum(error / cancelling, cloud.row_norm))

        inner = Offer(len(targets.places) * len(sources.places) * RATES.entry_cost(rank), dense)
        if (split := self._inner.offer(error, Workload(rank, workload.products * workload.columns))) is None:
            return None
        inner = min(inner, split, key=lambda offer: offer.cost)
        return Offer(
            workload.columns * (inner.cost + rank * (targets.cost + sources.cost)),
            lambda cancelling: ProductSums(
                self.term, side, rank, targets, sources, inner.prepare(cancelling)
            ),
        )

    def within_reach(self) -> float:
        return self._inner.within_reach() * self._rows_of_a_place


def planner_for(
    terms: list[Term], coefficients: Tensor, targets: ndarray, sources: ndarray, is_sorted: bool, room: int
) -> Planner | None:
    """From a term's `readings`. Sources that are `is_sorted` come in a `KdTree`'s order for its columns."""
    if terms[0].side:
        return ProductPlanner.best(terms, coefficients, targets, sources, room)
    if terms[0].is_low_rank:
        return LowRankPlanner(terms[0], targets, sources)
    return RadialPlanner(terms[0], targets, sources, is_sorted, room)
