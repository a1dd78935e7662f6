"""Projections onto the equations of one block and of the pivots."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from scipy.spatial import KDTree
from torch import Tensor

from ...matrix._columns import Columns
from ...matrix._matrix import KernelMatrix
from ...support._block_factor import BlockFactor
from ...support._devices import send
from .._nystrom import Apply, gaussian, nystrom_root, step_size, woodbury
from .._protocol import Job
from .._uniform_blocks import uniform_blocks
from ._blocks import Block, BlockPlan, FreshTrees, Partition, agreed_leaves
from ._gpu_room import claim
from ._leaf_factors import LeafFactors, factors_dtypes
from ._pivots import Pivots

# Blocks that each shard factorises at a time. A GPU takes half as long over each of 32 as over each of 8.
_LOOKAHEAD, _GPU_LOOKAHEAD = 8, 32
_PARTITIONS = 3  # Kept ones, which the passes take in turn.
_FOCUS = 16  # Neighbours of each heavy row.


def _solve_beside(factor: BlockFactor, rhs: Tensor) -> Tensor:
    """The factor stays on the device that made it."""
    return send(factor.solve(send(rhs, factor.triangle.device)), rhs.device)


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
        for_one_solve: bool = False,
    ) -> None:
        """Factors that are made `for_one_solve` are soon freed, and so may take twice the memory."""
        self.matrix, self.plan = matrix, plan
        self._tree, self._preconditioner, self._rank = tree, preconditioner, rank
        self.dtype, sure_dtype = factors_dtypes(matrix, plan, dtype)
        self.pivots = Pivots(matrix, plan.pivots, sure_dtype) if len(plan.pivots) else None
        self.factors = LeafFactors(matrix, self.pivots, plan.block_size, self.dtype, sure_dtype)
        self.is_exact_on_leaves = tree and preconditioner == "exact"
        self._reuses = self.is_exact_on_leaves and self.factors.can_keep(_PARTITIONS / (1 + for_one_solve))
        self._kept: dict[int, Partition] = {}
        self._fresh_trees = FreshTrees(matrix, plan)

    def drop_factors(self) -> None:
        # Another thread may be working through them, so they are let go of and not cleared.
        for partition in list(self._kept.values()):
            partition.factors, partition.blocks = {}, {}

    def _claim_room(self) -> None:
        for device in dict.fromkeys(self.matrix.shards.devices):
            if self._reuses and device.type == "cuda":
                claim(
                    self,
                    device,
                    self.factors.size_of(_PARTITIONS),
                    self.matrix.shards.room_for("leaf factors"),
                )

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
        self._claim_room()
        if self._reuses and not self._kept:
            self._kept[0] = Partition(plan.first_leaves(self.matrix, rng), is_kept=True)
            return self._kept[0]
        # Two near rows that every kept partition puts in different leaves are never solved together, so
        # partitions are renewed in turn. That happens sooner without pivots, where nothing else links leaves.
        stale = sweep >= 14 and sweep % 4 == 2 if self.pivots else sweep >= _PARTITIONS and sweep % 2 == 1
        if slot in self._kept and not stale:
            return self._kept[slot]
        partition = Partition(self._fresh_trees(rng, another_follows=not self._reuses), self._reuses)
        if self._reuses:
            self._kept[slot] = partition
        return partition

    def _approximate(self, rows: ndarray, job: Job) -> Apply:
        """The paper's step: a Nyström preconditioner, or none, times the automatic step size."""
        noise = self.matrix.noise_at(rows)
        loadings = None if self.pivots is None else self.pivots.loadings(rows).double()

        def kernel_product(values: Tensor) -> Tensor:
            product = self.matrix.sketch(rows, values, job.dtype)
            return product if loadings is None else product - loadings @ (loadings.T @ values)

        precondition: Apply = torch.clone
        if self._preconditioner == "nystrom":
            probe = gaussian(job.rng, noise.variances, min(self._rank, len(rows)))
            root, least = nystrom_root(kernel_product, probe, job.dtype)
            precondition = woodbury(root, noise.variances + least)
        start = gaussian(job.rng, noise.variances, 1)
        size = step_size(lambda v: kernel_product(v) + noise.multiply(v), precondition, start)
        return lambda residual: size * precondition(residual)

    def blocks(self, job: Job, partition: Partition) -> Iterator[Block]:
        """A partition's blocks in random order, factorised a few at a time."""
        shards, leaves = self.matrix.shards, partition.leaves
        partition.locate(self.matrix.placement, self.plan.pivots)
        if self._preconditioner != "exact":
            for leaf in job.rng.permutation(len(leaves)):
                yield self._block(job.dtype, partition, leaf, self._approximate(leaves[leaf], job), 0)
            return
        # Each shard factorises its own share of a group, and so all of them work at once.
        wanted = _GPU_LOOKAHEAD if shards.main_device.type == "cuda" else _LOOKAHEAD
        group = min(wanted, self.factors.batch_size) * shards.count
        turns = job.rng.permutation(-(-len(leaves) // shards.count))
        order = turns[:, None] * shards.count + np.arange(shards.count)
        order = order[order < len(leaves)]
        for first in range(0, len(order), group):
            chosen = order[first : first + group].tolist()
            own = self.factors(partition, chosen)
            for leaf in chosen:
                if (block := partition.blocks.get((leaf, job.dtype))) is None:
                    solve = functools.partial(_solve_beside, own[leaf]) if leaf in own else None
                    owner = leaf % shards.count // len(shards.devices)
                    block = self._block(job.dtype, partition, leaf, solve, owner)
                if partition.is_kept:
                    partition.blocks[leaf, job.dtype] = block
                yield block

    def _block(
        self, dtype: torch.dtype, partition: Partition, leaf: int, solve: Apply | None, owner: int
    ) -> Block:
        """`solve` inverts the leaf's Schur complement. Only the rank `owner` needs it."""
        located, reads, pivots = partition.located[leaf], partition.reads[leaf], self.pivots
        if pivots is None or solve is None:
            return Block(located, reads, solve, owner)
        accumulate, size = (
            self.matrix.block_multiplier(located, dtype, self.matrix.harmless_rounding),
            len(located.rows),
        )

        def solve_given_pivots(residual: Tensor) -> Tensor:
            # The pivots' weights change once a pass. Until then, this takes off their pending effect.
            own = residual[:size].T.contiguous()
            accumulate(own, pivots.points, pivots.solve(residual[size:]).neg_(), 0.0)
            return solve(own.T)

        return Block(located, reads, solve_given_pivots, owner)
