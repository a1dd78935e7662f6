"""Block sizes and pivot counts, from the problem alone, so that a seed fixes the result."""

import numpy as np
import torch

from ..distributed._matrix import KernelMatrix
from ._blocks import Plan

_LARGEST = 2048
_SHARE = 8  # No block starts above 1 / 8 of the rows, so nothing comes near n × n.


def automatic_block_size(matrix: KernelMatrix) -> int:
    # A GPU needs more work a step to hide its launches.
    return max(1, min(512 if matrix.team.home.type == "cpu" else _LARGEST, matrix.size // _SHARE))


def automatic_pivots(matrix: KernelMatrix, rng: np.random.Generator) -> int:
    """Pivots carry the long-range error. Where a typical point is far from all of them, there are none."""
    count = min(max(512, matrix.size // 64), 1024, matrix.size // _SHARE)
    if matrix.size <= _SHARE * 512:
        return count
    rows, columns = np.split(rng.choice(matrix.size, 640, replace=False), [128])
    reach = count * float(matrix.block(rows, columns, torch.float64).abs().mean())
    return count if matrix.team.leading(int(reach > 4 * matrix.scale)) else 0


def enlarged(matrix: KernelMatrix, plan: Plan, rng: np.random.Generator) -> Plan | None:
    limit = min(_LARGEST, matrix.size // 4)
    block_size, pivots = min(limit, 2 * plan.block_size), min(limit, max(512, 2 * len(plan.pivots)))
    if block_size <= plan.block_size and pivots <= len(plan.pivots):
        return None
    return Plan.draw(matrix.size, max(block_size, plan.block_size), pivots, rng)
