"""Block sizes and pivot counts, from the problem alone, so that a seed fixes the result."""

import numpy as np
import torch
from torch import Tensor

from ...matrix._matrix import KernelMatrix
from ._blocks import BlockPlan

_LARGEST = 2048  # Rows in a block, and pivots.
_LEAST_LIMIT = 512  # However little memory there is.
_SHARE = 8  # No block starts above 1 / 8 of the rows.
_LARGE = 1024
# A pass costs about rows × (16 + columns) for each row. From this cost, the factors of large blocks add under
# a quarter to a solve's time.
_COSTLY = 4_000_000
_NEAR_PIVOTS = 4  # Pivots help if a typical row's correlations with them add up to so much.
_SKIPPED = 1e-11  # About where a pass cuts the kernel off.


def _correlations(matrix: KernelMatrix, rng: np.random.Generator) -> Tensor:
    """Between some random rows and others."""
    chosen = rng.choice(matrix.size, min(matrix.size, 1280), replace=False)
    rows, columns = np.split(chosen, [len(chosen) // 5])
    return matrix.block(rows, columns, torch.float64).abs() / (matrix.scale or 1.0)


def _largest(matrix: KernelMatrix) -> int:
    """The most rows in a block, and the most pivots."""
    return min(_LARGEST, max(_LEAST_LIMIT, int((matrix.shards.room_for("one block") / 8) ** 0.5)))


def automatic_sizes(matrix: KernelMatrix, rng: np.random.Generator) -> tuple[int, int]:
    """The block size and the number of pivots."""
    size, on_cpu = matrix.size, matrix.shards.main_device.type == "cpu"
    # A GPU needs more work a step to hide its launches.
    block_size = max(1, min(512 if on_cpu else _largest(matrix), size // _SHARE))
    pivots = min(max(512, size // 64), 1024, _largest(matrix), size // _SHARE)
    if size <= _SHARE * 512:
        return block_size, pivots
    correlations = _correlations(matrix, rng)
    neighbours = matrix.shards.from_first_rank(int(min(1.0, float(correlations.mean())) * size))
    if neighbours * pivots > _NEAR_PIVOTS * size:
        return block_size, pivots
    # A typical point is far from all pivots, so they would carry nothing. Leaves need only span neighbours.
    if not on_cpu:
        return block_size, 0
    # Larger leaves save passes. A row costs b² / 3 flops to factorise, and some 40 for each unskipped entry.
    unskipped = float((correlations > _SKIPPED).double().mean()) * size if matrix.can_skip else size
    affordable = matrix.shards.from_first_rank(int(6 * unskipped**0.5) // 128 * 128)
    return min(max(block_size, affordable), 2 * block_size, _largest(matrix), size // _SHARE), 0


def for_costly_passes(
    matrix: KernelMatrix, plan: BlockPlan, columns: int, rng: np.random.Generator
) -> BlockPlan | None:
    """A plan that saves passes by larger factors, if so many rows and columns make that worth its cost."""
    is_costly = matrix.size * (16 + columns) >= _COSTLY
    if not (is_costly and len(plan.pivots) and plan.block_size < _LARGE <= _largest(matrix)):
        return None
    return BlockPlan.draw(matrix.size, _LARGE, _LARGE, rng)


def enlarged(matrix: KernelMatrix, plan: BlockPlan, rng: np.random.Generator) -> BlockPlan | None:
    """A plan with twice the block size and pivots, or None if both are at their limit."""
    limit = min(_largest(matrix), max(matrix.size // 4, min(512, matrix.size // 2)))
    block_size, pivots = min(limit, 2 * plan.block_size), min(limit, max(512, 2 * len(plan.pivots)))
    if block_size <= plan.block_size and pivots <= len(plan.pivots):
        return None
    return BlockPlan.draw(matrix.size, max(block_size, plan.block_size), pivots, rng)
