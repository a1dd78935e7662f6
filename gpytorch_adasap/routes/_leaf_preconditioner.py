"""P, the matrix that keeps K + D exactly within each leaf and links the leaves through the pivots alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..backends._kdtree import KdTree
from ..matrix._columns import Columns
from ..matrix._matrix import KernelMatrix
from ..policy._precision import SINGULAR_NOISE
from ..solvers._adasap._blocks import BlockPlan, Partition
from ..solvers._adasap._leaf_factors import LeafFactors, factors_dtype
from ..solvers._adasap._pivots import Pivots
from ..support._block_factor import BlockFactor
from ..support._checks import IndefiniteError
from ..support._devices import send
from ._route import SINGULAR_MESSAGE


def compact_plan(matrix: KernelMatrix, block_size: int, pivots: int, rng: np.random.Generator) -> BlockPlan:
    """Its leaves are those of a k-d tree. A solver's are less compact, since they must differ by the pass."""
    plan = BlockPlan.draw(matrix.size, block_size, pivots, rng)
    even_size = -(-len(plan.rest) // -(-len(plan.rest) // plan.block_size))
    order = plan.rest[KdTree.build(matrix.geometry[plan.rest], even_size).order]
    order = matrix.shards.broadcast(torch.from_numpy(order)).numpy()
    return replace(plan, leaves=[np.sort(order[i : i + even_size]) for i in range(0, len(order), even_size)])


class LeafPreconditioner:
    """Its log-determinant is exact."""

    def __init__(self, matrix: KernelMatrix, plan: BlockPlan, dtype: torch.dtype) -> None:
        """`dtype` is that of products."""
        assert plan.leaves is not None
        self._matrix, self.plan, self._dtype, shards = matrix, plan, dtype, matrix.shards
        dtype = factors_dtype(matrix, plan, dtype)
        self._pivots = Pivots(matrix, plan.pivots, dtype) if len(plan.pivots) else None
        partition = Partition(plan.leaves, is_kept=False)
        partition.locate(matrix.placement, plan.pivots)
        own = LeafFactors(matrix, self._pivots, plan.block_size, dtype)(partition, range(len(plan.leaves)))
        if self._pivots is not None:
            self._pivots.release()
        self._leaves = [(partition.located[leaf].in_data, factor) for leaf, factor in own.items()]
        factors = list(own.values())
        factors += [BlockFactor(self._pivots.factor)] if self._pivots and shards.rank == 0 else []
        empty = torch.empty(0, dtype=torch.float64, device=shards.main_device)
        variances = torch.cat(
            [empty, *(send(factor.diagonal(), empty.device).double() for factor in factors)]
        ).square()
        totals = shards.all_reduce(
            torch.stack([variances.log().sum(), (variances < SINGULAR_NOISE * self._matrix.scale).sum()])
        )
        if totals[1]:
            raise IndefiniteError(SINGULAR_MESSAGE)
        self.logdet = float(totals[0])

    def _on_leaves(self, whole: Tensor, apply: Callable[[BlockFactor, Tensor], Tensor]) -> Columns:
        out = torch.zeros_like(whole, dtype=torch.float64)
        # All leaves are sent before any is worked on, and fetched after all have been.
        parts = [send(whole[rows], factor.triangle.device) for rows, factor in self._leaves]
        parts = [apply(factor, part) for part, (_, factor) in zip(parts, self._leaves, strict=True)]
        for part, (rows, _) in zip(parts, self._leaves, strict=True):
            out[rows] = send(part, out.device)
        return self._matrix.placement.scatter(self._matrix.shards.all_reduce(out))

    def correlate(self, white: Tensor) -> Columns:
        """From columns of covariance I to columns of covariance P."""
        out = self._on_leaves(white, BlockFactor.multiply)
        if (pivots := self._pivots) is not None:
            own = white[torch.from_numpy(pivots.rows)].to(pivots.factor)
            weights = torch.linalg.solve_triangular(pivots.factor.T, own, upper=True)
            self._matrix.subtract_columns([(out, -1.0)], pivots.located, weights, self._dtype)
        return out

    def solve(self, rhs: Columns) -> Columns:
        """P⁻¹ rhs: eliminate the pivots, solve each leaf, and substitute back."""
        matrix, pivots = self._matrix, self._pivots
        if pivots is None:
            return self._on_leaves(rhs.collect(matrix.points.device), BlockFactor.solve)
        weights, rest = pivots.solve(rhs.take(pivots.located)), rhs.clone()
        matrix.subtract_columns([(rest, 1.0)], pivots.located, weights, self._dtype)
        out = self._on_leaves(rest.collect(matrix.points.device), BlockFactor.solve)
        out.add_at(pivots.located, weights - pivots.solve(matrix.rows_product(pivots.located, out)))
        return out
