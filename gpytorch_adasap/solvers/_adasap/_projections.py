"""Projections onto the equations of one block and of the pivots."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray
from scipy.spatial import KDTree
from torch import Tensor

from ..._linalg import cholesky, is_reliable, solve_with_factor
from ...matrix._columns import Columns, LocatedRows
from ...matrix._matrix import KernelMatrix
from .._nystrom import Apply, gaussian, nystrom_root, step_size, woodbury
from .._protocol import Job
from .._uniform_blocks import uniform_blocks
from ._blocks import BlockPlan, agreed_leaves
from ._pivots import Pivots

_FACTOR_BYTES = 1 << 28  # What a rank may spend on kept factors.
_LOOKAHEAD = 8  # Blocks that each rank factorises at a time.
_PARTITIONS = 3  # Kept ones, which the passes take in turn.
_PANEL = 128
_FOCUS = 16  # Neighbours of each heavy row.


@dataclass(frozen=True)
class Block:
    """One step of the solver, ready to take."""

    located: LocatedRows
    reads: LocatedRows  # The block's rows, then the pivots.
    step: Apply  # From the residual at `reads` to the change of the weights at `located`.


@dataclass
class Partition:
    """Blocks that make up a pass, and the Cholesky factors of their Schur complements that are kept."""

    leaves: list[ndarray]
    is_kept: bool
    factors: dict[int, Tensor] = field(default_factory=dict)
    blocks: dict[tuple[int, torch.dtype], Block] = field(default_factory=dict)


class Projections:
    """Serves the blocks of each pass. Tree leaves are factorised once and reused, if memory allows."""

    def __init__(
        self,
        matrix: KernelMatrix,
        plan: BlockPlan,
        tree: bool,
        preconditioner: str,
        rank: int,
        dtype: torch.dtype,
    ) -> None:
        self.matrix, self.plan = matrix, plan
        self._tree, self._preconditioner, self._rank = tree, preconditioner, rank
        # The noise must outweigh a float32 factor's error, which the pivots' cancellation makes larger.
        suits_float32 = (
            dtype == torch.float32
            and matrix.least_noise > (2e-3 if len(plan.pivots) else 2e-4) * matrix.scale
        )
        self.dtype = torch.float32 if suits_float32 else torch.float64
        self.pivots = Pivots(matrix, plan.pivots, self.dtype) if len(plan.pivots) else None
        pivot_factor = self.pivots.factor if self.pivots else matrix.noise.new_empty(0, 0)
        self._factoriser = matrix.factoriser(plan.pivots, pivot_factor, plan.block_size, self.dtype)
        size = _PARTITIONS * matrix.size * plan.block_size * self.dtype.itemsize
        self._reuses = tree and preconditioner == "exact" and size <= _FACTOR_BYTES * matrix.shards.num_ranks
        self._kept: dict[int, Partition] = {}

    def planned(self, rng: np.random.Generator) -> Partition:
        """The plan's own partition, with its factors kept."""
        if self.plan.leaves is None:
            self.plan.leaves = agreed_leaves(self.matrix, self.plan.rest, self.plan.block_size, rng)
        partition = self._kept.get(0)
        if partition is None or partition.leaves is not self.plan.leaves:
            partition = Partition(self.plan.leaves, is_kept=True)
        if self._reuses:
            self._kept[0] = partition
        return partition

    def around_large_residuals(self, residual: Columns, rng: np.random.Generator) -> Partition | None:
        """Blocks around the few rows that hold most of the residual, as new rows do after a warm start."""
        matrix = self.matrix
        if not self._tree or matrix.size < 256:
            return None
        rows = residual.largest_rows(max(1, matrix.size // (50 * matrix.shards.count)))
        squares = residual.take(matrix.placement.locate(rows)).square()
        if not matrix.shards.from_first_rank(int((squares.sum(0) > 0.9 * residual.dot(residual)).all())):
            return None
        weight = squares.sum(1).cpu().numpy()
        _, near = KDTree(matrix.geometry).query(
            matrix.geometry[rows[weight > weight.mean() / 50]], _FOCUS, eps=1.0
        )
        wanted = torch.zeros(matrix.size, dtype=torch.uint8, device="cpu")
        wanted[torch.from_numpy(np.setdiff1d(np.union1d(near, rows), self.plan.pivots))] = 1
        rows = np.flatnonzero(matrix.shards.broadcast(wanted).numpy())
        return (
            Partition(agreed_leaves(matrix, rows, self.plan.block_size, rng), is_kept=False)
            if len(rows)
            else None
        )

    def partition(self, sweep: int, rng: np.random.Generator) -> Partition:
        """The blocks of a sweep: a kept partition with its factors, or a new one."""
        plan, slot = self.plan, sweep % _PARTITIONS
        if not self._tree:
            return Partition(uniform_blocks(plan.rest, plan.block_size, rng), is_kept=False)
        if self._reuses and not self._kept:
            return self.planned(rng)
        # Error gathers where the borders of all kept partitions meet, so they are renewed in turn.
        # Without pivots the borders matter more, and a partition costs less.
        stale = sweep >= 14 and sweep % 4 == 2 if self.pivots else sweep >= _PARTITIONS and sweep % 2 == 1
        if slot in self._kept and not stale:
            return self._kept[slot]
        partition = Partition(agreed_leaves(self.matrix, plan.rest, plan.block_size, rng), self._reuses)
        if self._reuses:
            self._kept[slot] = partition
        return partition

    def factors(self, partition: Partition, leaves: Sequence[int]) -> dict[int, Tensor]:
        """The Cholesky factors of some leaves' Schur complements, given the pivots."""
        found = partition.factors if partition.is_kept else {}
        if missing := [leaf for leaf in leaves if leaf not in found]:
            blocks = [partition.leaves[leaf] for leaf in missing]
            quick = self._factoriser(blocks) if self._factoriser else [None] * len(blocks)
            for leaf, rows, factor in zip(missing, blocks, quick, strict=True):
                if factor is None or not is_reliable(factor, self.matrix.scale):
                    factor = self._factorise(rows)
                found[leaf] = factor
        return {leaf: found[leaf] for leaf in leaves}

    def _factorise(self, rows: ndarray) -> Tensor:
        """By LAPACK, with jitter if needed, for a block that the back end could not factorise."""
        schur = self.matrix.square(rows, self.dtype)
        if self.pivots is not None:
            loadings = self.pivots.loadings(rows)
            for first in range(0, len(rows), _PANEL):  # Only the triangle that `cholesky` reads.
                panel = slice(first, first + _PANEL)
                schur[panel, first:].addmm_(loadings[panel], loadings[first:].T, alpha=-1)
        return cholesky(schur, self.matrix.scale)

    def _approximate(self, rows: ndarray, job: Job) -> Apply:
        """The paper's step: a Nyström preconditioner, or none, times the automatic step size."""
        noise = self.matrix.noise_at(rows)
        loadings = None if self.pivots is None else self.pivots.loadings(rows).double()

        def kernel_product(values: Tensor) -> Tensor:
            product = self.matrix.sketch(rows, values, job.dtype)
            return product if loadings is None else product - loadings @ (loadings.T @ values)

        precondition: Apply = torch.clone
        if self._preconditioner == "nystrom":
            probe = gaussian(job.rng, noise, min(self._rank, len(rows)))
            root, least = nystrom_root(kernel_product, probe, job.dtype)
            precondition = woodbury(root, noise + least)
        start = gaussian(job.rng, noise, 1)
        size = step_size(lambda v: kernel_product(v) + noise[:, None] * v, precondition, start)
        return lambda residual: size * precondition(residual)

    def blocks(self, job: Job, partition: Partition) -> Iterator[Block]:
        """A partition's blocks in random order, factorised a few at a time."""
        shards, leaves = self.matrix.shards, partition.leaves
        if self._preconditioner != "exact":
            for index in job.rng.permutation(len(leaves)):
                yield self._block(job.dtype, leaves[index], self._approximate(leaves[index], job), 0)
            return
        # Each rank factorises its own share of a group, and so all of them work at once.
        group = _LOOKAHEAD * shards.num_ranks
        turns = job.rng.permutation(-(-len(leaves) // shards.num_ranks))
        order = turns[:, None] * shards.num_ranks + np.arange(shards.num_ranks)
        order = order[order < len(leaves)]
        for first in range(0, len(order), group):
            chosen = order[first : first + group].tolist()
            own = self.factors(partition, [leaf for leaf in chosen if leaf % shards.num_ranks == shards.rank])
            solves = {leaf: functools.partial(solve_with_factor, factor) for leaf, factor in own.items()}
            for leaf in chosen:
                block = partition.blocks.get((leaf, job.dtype))
                block = block or self._block(
                    job.dtype, leaves[leaf], solves.get(leaf), leaf % shards.num_ranks
                )
                if partition.is_kept:
                    partition.blocks[leaf, job.dtype] = block
                yield block

    def _block(self, dtype: torch.dtype, rows: ndarray, solve: Apply | None, owner: int) -> Block:
        """Only the rank `owner` needs to `solve` the block. It sends the change to the others."""
        matrix, pivots = self.matrix, self.pivots
        located = matrix.placement.locate(rows)
        if pivots is not None and solve is not None:
            from_pivots = matrix.block_product(rows, pivots.rows, dtype)

        def step(residual: Tensor) -> Tensor:
            own = residual[: len(rows)]
            if solve is not None:
                if pivots is not None:
                    # The pivots' weights change once a pass. Until then, this is their pending effect.
                    pending = pivots.solve(residual[len(rows) :])
                    own = own - from_pivots(pending)
                own = solve(own)
            return matrix.shards.broadcast(own, owner)

        reads = located if pivots is None else matrix.placement.locate(np.concatenate([rows, pivots.rows]))
        return Block(located, reads, step)
