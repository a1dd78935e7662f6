"""The true residual, which rounding and skipped entries make drift from the one that a solver keeps."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ..matrix._columns import Columns
from ..matrix._matrix import KernelMatrix
from ..support._block_factor import BlockFactor
from ..support._linalg import cholesky

_UNIFORM_ROWS = 384
_HEAVY_ROWS = 64


class Drift(NamedTuple):
    """How far the kept residual is from the true one, in each column."""

    norm: ndarray  # Of the true residual minus the kept one.
    excess: ndarray  # The squared norm of the true residual, less that of the kept one.
    error: ndarray  # The standard error of the excess.


def sampled_drift(
    matrix: KernelMatrix, rhs: Columns, weights: Columns, residual: Columns, rng: np.random.Generator
) -> Drift:
    """From float64 products on some uniform rows, and on those of large weight, where rounding gathers."""
    heavy = weights.largest_rows(max(1, _HEAVY_ROWS // matrix.shards.count))
    uniform = np.setdiff1d(rng.choice(matrix.size, min(matrix.size, _UNIFORM_ROWS), replace=False), heavy)
    located = matrix.placement.locate(np.concatenate([heavy, uniform]))
    kept = residual.take(located)
    gaps = rhs.take(located) - matrix.rows_product(located, weights, by_blocks=True) - kept
    terms = matrix.shards.broadcast(torch.stack([gaps.square(), gaps * (gaps + 2 * kept)])).cpu().numpy()
    others = matrix.size - len(heavy)
    terms[:, len(heavy) :] *= others / max(1, len(uniform))
    squares, excess = terms.sum(1)
    if len(uniform) in (0, others):
        return Drift(np.sqrt(squares), excess, np.zeros_like(excess))
    return Drift(np.sqrt(squares), excess, terms[1, len(heavy) :].std(0) * len(uniform) ** 0.5)


def rounded_with_compensation(matrix: KernelMatrix, weights: Columns) -> Columns:
    """Round to float32, and let the smallest weights, which round finest, make up for the others."""
    rounded = weights.rounded(torch.float32)
    lost = weights.clone().add_(rounded, -1.0)
    for column in range(weights.width):
        only = np.array([column])
        sizes = weights.select(only).collect(matrix.points.device)[:, 0].abs()
        rows = sizes.topk(max(1, min(512, matrix.size // 8)), largest=False).indices.cpu().numpy()
        located = matrix.placement.locate(rows)
        factor = BlockFactor(cholesky(matrix.square(rows, torch.float64), matrix.scale))
        corrected = rounded.select(only)
        corrected.add_at(located, factor.solve(matrix.rows_product(located, lost.select(only))))
        rounded.assign(only, corrected.rounded(torch.float32), np.array([0]))
    return rounded
