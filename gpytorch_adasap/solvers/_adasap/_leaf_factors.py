"""The Cholesky factors of leaves' Schur complements, given the pivots. Shards take the leaves in turn."""

from collections.abc import Iterable

import numpy as np
import torch
from numpy import ndarray

from ...matrix._matrix import KernelMatrix
from ...policy._precision import Work, dtype_for
from ...support._block_factor import BlockFactor, are_reliable
from ...support._devices import send
from ...support._linalg import cholesky
from ._blocks import BlockPlan, Partition
from ._pivots import Pivots

_PANEL = 128


def factors_dtypes(
    matrix: KernelMatrix, plan: BlockPlan, products: torch.dtype
) -> tuple[torch.dtype, torch.dtype]:
    """That in which factors are first tried and are kept, and that in which they are sure to succeed."""
    work: Work = "factors with pivots" if len(plan.pivots) else "factors"
    quick, sure = matrix.dtype_for(work), dtype_for(work, matrix.noise.least, matrix.scale)
    return torch.promote_types(products, quick), torch.promote_types(products, sure)


class LeafFactors:
    """A factor stays on the device of the shard that made it."""

    def __init__(
        self,
        matrix: KernelMatrix,
        pivots: Pivots | None,
        block_size: int,
        dtype: torch.dtype,
        sure_dtype: torch.dtype,
    ) -> None:
        self._sure_dtype = sure_dtype
        self._matrix, self._pivots, self._block_size, self._dtype = matrix, pivots, block_size, dtype
        rows, factor = (
            (pivots.rows, pivots.factor) if pivots else (np.arange(0), matrix.points.new_empty(0, 0))
        )
        self._factorisers = {
            device: matrix.factoriser(rows, factor, block_size, dtype, device)
            for device in dict.fromkeys(matrix.shards.devices)
        }

    def can_keep(self, partitions: float) -> bool:
        """Whether the factors of so many partitions fit in memory."""
        return self.size_of(partitions) <= self._matrix.shards.room_for("leaf factors")

    @property
    def batch_size(self) -> int:
        """How many a shard has room to make at a time."""
        each = self._block_size**2 * self._dtype.itemsize
        return max(1, self._matrix.shards.room_for("factor batch") // each)

    def size_of(self, partitions: float) -> float:
        """The bytes of their factors on each device."""
        devices = len(self._factorisers) * self._matrix.shards.num_ranks
        return partitions * self._matrix.size * self._block_size * self._dtype.itemsize / devices

    def __call__(self, partition: Partition, leaves: Iterable[int]) -> dict[int, BlockFactor]:
        """The factors of those `leaves` that fall to this rank."""
        shards, found = self._matrix.shards, partition.factors if partition.is_kept else {}
        devices = dict(zip(shards.local, shards.devices, strict=True))
        own = {leaf: devices[leaf % shards.count] for leaf in leaves if leaf % shards.count in devices}
        if missing := {leaf: device for leaf, device in own.items() if leaf not in found}:
            found |= self._made(partition, missing)
        return {leaf: found[leaf] for leaf in own}

    def _made(self, partition: Partition, places: dict[int, torch.device]) -> dict[int, BlockFactor]:
        # Every device has its work before the first is waited for.
        batches = [
            (leaves, factorise([partition.located[leaf] for leaf in leaves]))
            for device, factorise in self._factorisers.items()
            if factorise and (leaves := [leaf for leaf, place in places.items() if place == device])
        ]
        quick: dict[int, BlockFactor] = {}
        for leaves, factors in batches:
            verdicts = are_reliable(factors, self._matrix.scale)
            quick |= {leaf: f for leaf, f, is_good in zip(leaves, factors, verdicts, strict=True) if is_good}
        return {
            leaf: quick[leaf] if leaf in quick else self._with_jitter(partition.leaves[leaf], device)
            for leaf, device in places.items()
        }

    def _with_jitter(self, rows: ndarray, device: torch.device) -> BlockFactor:
        """By LAPACK, for a block that the back end could not factorise."""
        schur = self._matrix.square(rows, self._sure_dtype)
        if self._pivots is not None:
            loadings = self._pivots.loadings(rows)
            for first in range(0, len(rows), _PANEL):  # Only the triangle that `cholesky` reads.
                panel = slice(first, first + _PANEL)
                schur[panel, first:].addmm_(loadings[panel], loadings[first:].T, alpha=-1)
        return BlockFactor.for_many_solves(send(cholesky(schur, self._matrix.scale).to(self._dtype), device))
