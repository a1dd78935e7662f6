"""Block sizes and pivot counts, from the problem alone, so that a seed fixes the result."""

import numpy as np
import torch

from ..distributed._matrix import KernelMatrix
from ._blocks import Plan

_LARGEST = 2048
_SHARE = 8  # No block starts above 1 / 8 of the rows.


def automatic_sizes(matrix: KernelMatrix, rng: np.random.Generator) -> tuple[int, int]:
    """The block size and the number of pivots."""
    size, on_cpu = matrix.size, matrix.team.home.type == "cpu"
    # A GPU needs more work a step to hide its launches.
    block_size = max(1, min(512 if on_cpu else _LARGEST, size // _SHARE))
    pivots = min(max(512, size // 64), 1024, size // _SHARE)
    if size <= _SHARE * 512:
        return block_size, pivots
    rows, columns = np.split(rng.choice(size, 1280, replace=False), [256])
    correlation = float(matrix.block(rows, columns, torch.float64).abs().mean()) / (matrix.scale or 1.0)
    neighbours = matrix.team.leading(int(min(1.0, correlation) * size))
    if neighbours * pivots > 4 * size:
        return block_size, pivots
    # A typical point is far from all pivots, so they would carry nothing. Leaves need only span neighbours.
    return (256 if on_cpu and neighbours < 512 else block_size), 0


def enlarged(matrix: KernelMatrix, plan: Plan, rng: np.random.Generator) -> Plan | None:
    limit = min(_LARGEST, max(matrix.size // 4, min(512, matrix.size // 2)))
    block_size, pivots = min(limit, 2 * plan.block_size), min(limit, max(512, 2 * len(plan.pivots)))
    if block_size <= plan.block_size and pivots <= len(plan.pivots):
        return None
    return Plan.draw(matrix.size, max(block_size, plan.block_size), pivots, rng)
