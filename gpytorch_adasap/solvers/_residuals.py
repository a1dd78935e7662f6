"""The true residual, which rounding and skipped entries make drift from the one that a solver keeps."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._columns import Columns, LocatedRows
from ..matrix._matrix import KernelMatrix, streamed_rows
from ..support._block_factor import BlockFactor
from ..support._linalg import cholesky

_UNIFORM_ROWS = 384
_HEAVY_ROWS = 64
_LEAST_OF_A_STRATUM = 48
_BY_BLOCKS = 1024  # Rows, up to which compiling a float64 product would not pay.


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
    gaps = _true_residual_at(matrix, rhs, weights, located) - kept
    terms = matrix.shards.broadcast(torch.stack([gaps.square(), gaps * (gaps + 2 * kept)])).cpu().numpy()
    others = matrix.size - len(heavy)
    terms[:, len(heavy) :] *= others / max(1, len(uniform))
    squares, excess = terms.sum(1)
    if len(uniform) in (0, others):
        return Drift(np.sqrt(squares), excess, np.zeros_like(excess))
    return Drift(np.sqrt(squares), excess, terms[1, len(heavy) :].std(0) * len(uniform) ** 0.5)


class Stratum(NamedTuple):
    """Rows of like precision."""

    rows: ndarray
    harmless: ndarray  # For each column, the root mean square of a drift that they can bear.


def _true_residual_at(
    matrix: KernelMatrix, rhs: Columns, weights: Columns, located: LocatedRows, rounding: float = 0.0
) -> Tensor:
    return rhs.take(located) - matrix.rows_product(
        located, weights, len(located.rows) <= _BY_BLOCKS, rounding
    )


def drifted_rows(
    matrix: KernelMatrix,
    rhs: Columns,
    weights: Columns,
    residual: Columns,
    strata: list[Stratum],
    rng: np.random.Generator,
) -> ndarray:
    """All rows of each stratum in which a sample finds a harmful drift. The heavy rows join the samples."""
    heavy = weights.largest_rows(max(1, _HEAVY_ROWS // matrix.shards.count))
    count, drifted = max(_LEAST_OF_A_STRATUM, _UNIFORM_ROWS // len(strata)), [np.arange(0)]
    for rows, harmless in strata:
        sample = np.union1d(
            rng.choice(rows, min(len(rows), count), replace=False), heavy[np.isin(heavy, rows)]
        )
        located = matrix.placement.locate(sample)
        gaps = _true_residual_at(matrix, rhs, weights, located) - residual.take(located)
        if not (matrix.shards.broadcast(gaps.square().mean(0).sqrt()).cpu().numpy() <= harmless).all():
            drifted.append(rows)
    return np.concatenate(drifted)


def true_at(
    matrix: KernelMatrix, rhs: Columns, weights: Columns, residual: Columns, rows: ndarray
) -> Columns:
    """The `residual`, with these rows made true."""
    out = residual.clone()
    for own in np.array_split(
        rows, -(-len(rows) // streamed_rows(matrix.shards, matrix.points.shape[1] + rhs.width))
    ):
        located = matrix.placement.locate(own)
        true = _true_residual_at(matrix, rhs, weights, located, matrix.harmless_rounding)
        out.add_at(located, true - residual.take(located))
    return out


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
