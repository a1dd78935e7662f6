"""Products for kernels with several rows an input, which evaluate the kernel once for each pair of inputs.

A row's point has a *place*, which the rows of an input share, and weights on that input's values. Right-hand
sides are summed into a column for each value, multiplied among the places, and weighted again.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ._kdtree import KdTree
from ._protocol import Backend, Factoriser, LocalSolves, Multiplier

_WORTH_SORTING = 2048  # Places.


class PlaceBackend(Protocol):
    """The methods of a `Backend` that run among places. Their columns count as (values, right-hand sides)."""

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier: ...

    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]: ...


class Part(NamedTuple):
    """One term of the kernel."""

    backend: PlaceBackend
    columns: list[int]  # Of the points, for its places.
    weights: slice | None  # Those for its weights, or None if each is 1.
    slots: list[int]  # Of its coefficients among the kernel's.

    def weights_of(self, points: Tensor) -> Tensor:
        return points.new_ones(len(points), 1) if self.weights is None else points[:, self.weights]

    def gain(self, a: Tensor, b: Tensor) -> float:
        """The most by which weights magnify an entry between places."""
        return math.prod(float(self.weights_of(own).abs().sum(1).max()) for own in (a, b)) + 1e-300


class _Runs:
    """Rows in runs of one place, each of up to `longest` rows."""

    def __init__(self, places: Tensor, longest: int, may_sort: bool = True) -> None:
        order = rows = torch.arange(len(places), device=places.device)
        is_new = (places != places.roll(1, 0)).any(1)
        if may_sort and 4 * int(is_new.sum()) * longest > 5 * len(places):
            order = (
                (places * torch.arange(2, 2 + places.shape[1]).to(places).sqrt()).sum(1).argsort(stable=True)
            )
            is_new = (places[order] != places[order.roll(1)]).any(1)
        offsets = (rows - (rows * is_new).cummax(0).values) % longest
        self.firsts, self._length = order[offsets == 0], int(offsets.max()) + 1
        self._slots = torch.empty_like(rows)
        self._slots[order] = ((offsets == 0).cumsum(0) - 1) * self._length + offsets

    def sort(self, points: Tensor) -> "_Runs":
        """Put near places side by side, so that a product can skip what is far from them all."""
        if len(self.firsts) >= _WORTH_SORTING:
            order = torch.from_numpy(KdTree.build(points[self.firsts].detach().cpu().numpy()).order).to(
                self.firsts
            )
            runs, offsets = self._slots // self._length, self._slots % self._length
            self.firsts, self._slots = self.firsts[order], order.argsort()[runs] * self._length + offsets
        return self

    def _padded(self, values: Tensor) -> Tensor:
        table = values.new_zeros(len(self.firsts) * self._length, values.shape[1])
        return table.index_copy_(0, self._slots, values).unflatten(0, (-1, self._length))

    def folded(self, weights: Tensor, values: Tensor) -> Tensor:
        return (self._padded(weights).mT @ self._padded(values.double())).flatten(1)

    def unfolded(self, weights: Tensor, sums: Tensor) -> Tensor:
        """Each row's weights, times its run's matrix of `sums`."""
        return (self._padded(weights.double()) @ sums).flatten(0, 1)[self._slots]


class FoldedBackend(Backend):
    """The `plain` back end gives entries, and the products in which too few rows share a place."""

    def __init__(self, plain: Backend, parts: Callable[[], list[Part]], tasks: int, size: int) -> None:
        """The kernel has so many `tasks`, and `size` coefficients."""
        self._plain, self._make_parts, self._tasks, self._size = plain, parts, tasks, size

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._plain.name

    @cached_property
    def _parts(self) -> list[Part]:
        return self._make_parts()

    def _runs(self, points: Tensor, longest: int, may_sort: bool = True) -> _Runs:
        return _Runs(
            points[:, [column for part in self._parts for column in part.columns]], longest, may_sort
        )

    def _repays(self, a: Tensor, b: Tensor, targets: _Runs, sources: _Runs) -> bool:
        return len(targets.firsts) * len(sources.firsts) * self._tasks <= len(a) * len(b)

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        if len(targets) < self._tasks:
            return self._plain.multiplier(targets, dtype)
        runs = self._runs(targets, self._tasks).sort(targets[:, self._parts[0].columns])
        inner = [
            part.backend.multiplier(targets[runs.firsts][:, part.columns], dtype) for part in self._parts
        ]
        return partial(self._accumulate, targets, runs, inner, dtype)

    def _accumulate(
        self,
        a: Tensor,
        targets: _Runs,
        inner: list[Multiplier],
        dtype: torch.dtype,
        out: Tensor,
        b: Tensor,
        rhs: Tensor,
        negligible: float,
        rounding: float = 0.0,
    ) -> None:
        if not (rhs.numel() and self._repays(a, b, targets, sources := self._runs(b, self._tasks))):
            return self._plain.multiplier(a, dtype)(out, b, rhs, negligible, rounding)
        for part, multiply in zip(self._parts, inner, strict=True):
            own, others = part.weights_of(a), part.weights_of(b)
            table = sources.folded(others, rhs.detach())
            sums = table.new_zeros(table.shape[1], len(targets.firsts))
            gain = part.gain(a, b)
            multiply(sums, b[sources.firsts][:, part.columns], table, negligible / gain, rounding / gain)
            out += targets.unfolded(own, sums.T.unflatten(1, (own.shape[1], -1))).T

    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        """A run's first row gets the gradient in its place.

        So targets are joined only if they are the training rows, where each run is one input.
        """
        a, b, left, right = (tensor.detach() for tensor in (a, b, left, right))
        sources = self._runs(b, self._tasks)
        targets = self._runs(a, self._tasks if torch.equal(a, b) else 1, may_sort=False).sort(
            a[:, self._parts[0].columns]
        )
        if not (right.numel() and self._repays(a, b, targets, sources)):
            return self._plain.gradient(a, b, left, right, dtype, negligible)
        in_points, in_coefficients = torch.zeros_like(a), a.new_zeros(self._size)
        for part in self._parts:
            places = a[targets.firsts][:, part.columns], b[sources.firsts][:, part.columns]
            tables = targets.folded(part.weights_of(a), left), sources.folded(part.weights_of(b), right)
            level = negligible / part.gain(a, b)
            in_places, own = part.backend.gradient(*places, *tables, dtype, level)
            in_points[targets.firsts[:, None], part.columns] += in_places
            in_coefficients.index_add_(0, torch.tensor(part.slots, device=a.device), own)
            if part.weights is not None:
                sums = a.new_zeros(tables[1].shape[1], len(places[0]))
                part.backend.multiplier(places[0], dtype)(sums, places[1], tables[1], level)
                in_points[:, part.weights] += targets.unfolded(
                    left, sums.T.unflatten(1, (-1, left.shape[1])).mT
                )
        return in_points, in_coefficients

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        return self._plain.block(a, b, dtype)

    def blocks(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        return self._plain.blocks(a, b, dtype)

    def local_solves(
        self, sites: Tensor, precisions: Tensor, cross: Tensor, dtype: torch.dtype = torch.float64
    ) -> LocalSolves:
        return self._plain.local_solves(sites, precisions, cross, dtype)

    def factoriser(
        self, pivots: Tensor, pivot_factor: Tensor, block_size: int, dtype: torch.dtype
    ) -> Factoriser | None:
        return self._plain.factoriser(pivots, pivot_factor, block_size, dtype)
