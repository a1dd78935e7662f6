"""Tall matrices, such as weights and residuals, whose rows stay on their shards."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..backends._kdtree import TILE
from ..support._devices import send
from ._shards import Shards

_LONG = 4096  # Rows.


def _goes_by_columns(part: Tensor) -> bool:
    """Whether a loop over the columns is quicker than a temporary copy of them all. On a GPU it never is."""
    return part.is_cpu and part.shape[1] >= _LONG


class LocatedRows(NamedTuple):
    """Where some rows live: on each local shard's device, their places among the rows and in the shard.

    A lone shard has all of the rows, and no places. `in_data` is the rows on the data's device.
    """

    rows: ndarray
    in_data: Tensor
    places: list[Tensor | None]
    offsets: list[Tensor]


def own_rows(located: LocatedRows, copies: list[Tensor]) -> list[Tensor]:
    """From each local shard's copy of a value for every located row, those of its own rows."""
    pairs = zip(copies, located.places, strict=True)
    return [copy if places is None else copy.index_select(0, places) for copy, places in pairs]


class Placement:
    """Deals tiles of rows to the shards in turn, which keeps their work even when far tiles are skipped."""

    def __init__(self, order: ndarray, shards: Shards, home: torch.device) -> None:
        """`home` is the device of the data."""
        self.shards, self.size, self._home = shards, len(order), home
        self.order, self.positions = order, np.empty_like(order)  # Each is the other's inverse.
        self.positions[order] = np.arange(len(order))
        shard = np.arange(len(order)) // TILE % shards.count
        self.rows = [
            torch.from_numpy(order if shards.count == 1 else order[shard == own]) for own in shards.local
        ]

    def locate(self, rows: ndarray) -> LocatedRows:
        """Find some rows, numbered as the user's, on this rank's shards."""
        return self.locate_each([rows])[0]

    def locate_each(self, blocks: Sequence[ndarray]) -> list[LocatedRows]:
        """`locate` many sets of rows, with one copy of each table to each device."""
        shards, rows, sizes = self.shards, np.concatenate(blocks), [len(block) for block in blocks]

        def pieces(table: ndarray, device: torch.device, counts: list[int]) -> tuple[Tensor, ...]:
            return send(torch.from_numpy(table), device).split(counts)

        indices, positions = pieces(rows, self._home, sizes), self.positions[rows]
        located = [LocatedRows(block, index, [], []) for block, index in zip(blocks, indices, strict=True)]
        if shards.count == 1:
            offsets = pieces(positions, shards.main_device, sizes)
            return [
                one._replace(places=[None], offsets=[own]) for one, own in zip(located, offsets, strict=True)
            ]
        shard = (positions // TILE % shards.count).astype(np.min_scalar_type(shards.count))
        bounds = np.cumsum([0, *sizes])
        for number, device in zip(shards.local, shards.devices, strict=True):
            chosen = np.flatnonzero(shard == number)
            counts = np.diff(np.searchsorted(chosen, bounds)).tolist()
            places = pieces(chosen - np.repeat(bounds[:-1], counts), device, counts)
            own = positions[chosen]
            offsets = pieces(own // (TILE * shards.count) * TILE + (own & (TILE - 1)), device, counts)
            for one, own_places, own_offsets in zip(located, places, offsets, strict=True):
                one.places.append(own_places)
                one.offsets.append(own_offsets)
        return located

    def scatter(self, whole: Tensor) -> "Columns":
        """Hand each local shard its rows of a matrix that every rank holds."""
        pairs = zip(self.rows, self.shards.devices, strict=True)
        parts = [whole[rows].to(device, torch.float64).T.contiguous() for rows, device in pairs]
        return Columns(self, parts)


class Columns:
    """An n × k float64 matrix. Each part is one shard's rows, transposed."""

    def __init__(self, placement: Placement, parts: list[Tensor]) -> None:
        self.placement, self.parts, self._shards = placement, parts, placement.shards

    @property
    def width(self) -> int:
        return len(self.parts[0])

    def clone(self) -> "Columns":
        return Columns(self.placement, [part.clone() for part in self.parts])

    def zeros_like(self) -> "Columns":
        return Columns(self.placement, [torch.zeros_like(part) for part in self.parts])

    def rounded(self, dtype: torch.dtype) -> "Columns":
        return Columns(self.placement, [part.to(dtype).double() for part in self.parts])

    def select(self, columns: ndarray) -> "Columns":
        return Columns(self.placement, [part[torch.from_numpy(columns)] for part in self.parts])

    def beside(self, other: "Columns") -> "Columns":
        return Columns(
            self.placement, [torch.cat(pair) for pair in zip(self.parts, other.parts, strict=True)]
        )

    def assign(self, columns: ndarray, source: "Columns", source_columns: ndarray) -> None:
        """Overwrite some columns with as many of `source`."""
        for part, other in zip(self.parts, source.parts, strict=True):
            if not _goes_by_columns(part):
                part[torch.from_numpy(columns)] = other[torch.from_numpy(source_columns)]
                continue
            for column, source_column in zip(columns.tolist(), source_columns.tolist(), strict=True):
                part[column] = other[source_column]

    def add_(self, other: "Columns", factor: float | Tensor = 1.0) -> "Columns":
        """Add a multiple of `other`, with one factor for all columns or one for each."""
        for part, addend in zip(self.parts, other.parts, strict=True):
            if isinstance(factor, Tensor):
                part.addcmul_(addend, send(factor, part.device)[:, None])
            else:
                part.add_(addend, alpha=factor)
        return self

    def mul_(self, factor: float | Tensor) -> "Columns":
        for part in self.parts:
            part.mul_(send(factor, part.device)[:, None] if isinstance(factor, Tensor) else factor)
        return self

    def dot(self, other: "Columns") -> Tensor:
        """The inner product of each pair of columns, the same on every rank."""
        pairs = zip(self.parts, other.parts, strict=True)
        sums = [
            torch.stack(list(map(torch.dot, a, b))) if _goes_by_columns(a) else (a * b).sum(1)
            for a, b in pairs
        ]
        return self._shards.all_reduce(self._shards.total(sums))

    def norms(self) -> ndarray:
        return self.dot(self).sqrt().cpu().numpy()

    def largest_rows(self, count: int) -> ndarray:
        """Up to `count` rows of each shard that hold its largest entries, the same on every rank."""
        shards = self._shards
        table = torch.zeros(shards.count, count, dtype=torch.int64, device="cpu")
        for shard, part, rows in zip(shards.local, self.parts, self.placement.rows, strict=True):
            largest = rows[part.abs().amax(0).topk(min(count, len(rows))).indices.cpu()]
            table[shard, : len(largest)] = largest
        return np.unique(shards.all_reduce(table).numpy())

    def take(self, located: LocatedRows) -> Tensor:
        """Some rows, on the main device of every rank."""
        return self._shards.all_reduce(self.take_local(located))

    def take_local(self, located: LocatedRows) -> Tensor:
        """This rank's share of `take`, with zeros for the rows of other ranks."""
        shares = []
        for part, places, offsets in zip(self.parts, located.places, located.offsets, strict=True):
            own = part.index_select(1, offsets)
            shares.append(
                own
                if places is None
                else own.new_zeros(self.width, len(located.rows)).index_copy_(1, places, own)
            )
        return self._shards.total(shares).T

    def add_at(self, located: LocatedRows, values: Tensor) -> None:
        """Add a row of `values` to each located row."""
        self.add_own(located, own_rows(located, self._shards.to_each(values)), 1.0)

    def add_own(self, located: LocatedRows, own: list[Tensor], factor: float) -> None:
        """As `add_at`, for a multiple of values that `own_rows` has dealt out."""
        for part, offsets, values in zip(self.parts, located.offsets, own, strict=True):
            part.index_add_(1, offsets, values.T, alpha=factor)

    def collect(self, device: torch.device) -> Tensor:
        """The whole matrix, on every rank."""
        out = torch.zeros(self.placement.size, self.width, dtype=torch.float64, device=device)
        for part, rows in zip(self.parts, self.placement.rows, strict=True):
            out[rows] = part.T.to(device)
        for chunk in out.split(1 << 20) if self._shards.num_ranks > 1 else ():
            chunk.copy_(self._shards.all_reduce(chunk))
        return out

    def mapped(self, work: Callable[[ndarray], ndarray]) -> "Columns":
        """Apply a function of whole columns on the CPU. Ranks share out the columns.

        `work` takes and gives them as the rows of an array, in the placement's order.
        """
        shards, cpu = self._shards, torch.device("cpu")
        if shards.count == 1:
            result = work(self.parts[0].cpu().contiguous().numpy())
            return Columns(self.placement, [torch.from_numpy(result).to(shards.main_device)])
        whole, order = self.collect(cpu), torch.from_numpy(self.placement.order)
        out, own = torch.zeros_like(whole), slice(shards.rank, None, shards.num_ranks)
        if shards.rank < self.width:
            out[order, own] = torch.from_numpy(work(whole[order, own].T.contiguous().numpy())).T
        return self.placement.scatter(shards.all_reduce(out))
