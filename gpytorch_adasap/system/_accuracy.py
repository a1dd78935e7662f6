"""How far a residual moves predictions, in standard deviations of the posterior.

A residual r moves the mean at a point by hᵀr, where h holds the point's weights on the targets, and the
posterior variance there is at least hᵀDh. The weights spread over one row, or over a neighbourhood of any
size. So we try as h the precision-weighted average over each cell of a tree, at several sizes of cell.
Where each row nearly fixes its own value, weights do not spread far, and the cells' limits are looser.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._matrix import KernelMatrix
from ._crowding import LEAF, SMALLEST_CELL, Crowding
from ._trial_rows import TrialRows

# Limits on hᵀr / √(hᵀDh). They keep the median error under 0.05 and the 99th percentile under 0.3.
TYPICAL_ROW = 0.04
# One row may take this share of the squared error that all rows are allowed, within these bounds.
_WORST_SHARE, _WORST_ROW = 0.08, (0.3, 2.0)
_TYPICAL_CELL = 0.15  # At the smallest size. It grows as the fourth root of the size.
_TYPICAL_CROWDED, _WORST_CROWDED = 0.05, 0.25
_FEW_ROWS = 0.1  # What a class of one row gets on top of the typical limit.
_CLASS_RATIO = 16  # Rows whose noise is within this factor are judged together.
_DRIFT = 0.25  # Of the typical limit: a rounding error that adds only 3% to a residual at that limit.
_GROWTH = 4  # From one size of cell to the next.
_SAMPLED_LEAVES = 16


class PredictionLimits:
    """The `ResidualLimits` of a solve whose weights will make predictions."""

    def __init__(
        self, matrix: KernelMatrix, crowding: Crowding, trial: TrialRows, row_slack: float, cell_slack: float
    ) -> None:
        """The slacks multiply the limits."""
        self._matrix, self._crowding, self._trial = matrix, crowding, trial
        self._row_slack, self._cell_slack = row_slack, cell_slack
        self._precisions = matrix.precisions()
        levels = (self._precisions.max() / self._precisions).log() / np.log(_CLASS_RATIO)
        _, self._classes, self._counts = levels.long().unique(return_inverse=True, return_counts=True)

    def strata(self) -> list[tuple[ndarray, float]]:
        if len(self._counts) == 1:
            return []
        classes, deviations = self._classes.cpu().numpy(), self._precisions.rsqrt().cpu().numpy()
        members = (np.flatnonzero(classes == own) for own in range(len(self._counts)))
        return [(rows, _DRIFT * TYPICAL_ROW * self._row_slack * deviations[rows].min()) for rows in members]

    @property
    def harmless_level(self) -> float:
        # A smooth residual moves predictions by about its own size.
        least = self._matrix.shards.broadcast(self._trial.deviations.min())
        return _TYPICAL_CROWDED * self._cell_slack * float(least)

    def excess(self, residual: Tensor) -> ndarray:
        """For each column, the factor by which the residual is above the limit that binds it most."""
        squares = residual.square() * (self._precisions[:, None] / self._row_slack**2)
        classes = squares.new_zeros(len(self._counts), squares.shape[1]).index_add_(0, self._classes, squares)
        counts = self._counts[:, None].double()
        ratios = [
            ((classes / counts).sqrt() / (TYPICAL_ROW + _FEW_ROWS / counts.sqrt())).amax(0),
            squares.amax(0).sqrt() / np.clip(TYPICAL_ROW * (_WORST_SHARE * len(squares)) ** 0.5, *_WORST_ROW),
        ]
        if squares.sum(0).max() > _TYPICAL_CROWDED**2:  # Otherwise no h at all can reach a limit.
            precisions = self._precisions[self._crowding.order, None]
            sums, pooled, size = residual[self._crowding.order].mul_(precisions), SMALLEST_CELL, SMALLEST_CELL
            while len(sums) > 1:
                sums, precisions = _pooled(sums, pooled), _pooled(precisions, pooled)
                ratios += self._cell_ratios(sums.square() / (precisions * self._cell_slack**2), size)
                pooled, size = _GROWTH, size * _GROWTH
        return self._matrix.shards.broadcast(torch.stack(ratios).amax(0)).cpu().numpy()

    def _cell_ratios(self, squares: Tensor, size: int) -> list[Tensor]:
        """Each limit's ratio for cells of one size. The strict limits hold only where rows are crowded."""
        strict = _strict_ratios(squares)
        if max(ratio.max() for ratio in strict) <= 1:
            return strict
        # Testing a leaf for crowding takes a small factorisation. So a cell borrows the verdict of a sampled
        # leaf near it, unless its own residual is large enough to break a strict limit.
        starts, rows = np.arange(len(squares)) * size, self._matrix.size
        leaves = (starts + (starts + size).clip(max=rows)) // 2 // LEAF
        stride = max(1, rows // (LEAF * _SAMPLED_LEAVES))
        suspect = (squares.amax(1) > _WORST_CROWDED**2).cpu().numpy()
        leaves, inverse = np.unique(np.where(suspect, leaves, leaves // stride * stride), return_inverse=True)
        crowded = squares[np.array([self._crowding.is_crowded(leaf) for leaf in leaves.tolist()])[inverse]]
        loose = squares.mean(0).sqrt() / (_TYPICAL_CELL * (size / SMALLEST_CELL) ** 0.25)
        return [loose, *(_strict_ratios(crowded) if len(crowded) else [])]


def _strict_ratios(squares: Tensor) -> list[Tensor]:
    return [squares.mean(0).sqrt() / _TYPICAL_CROWDED, squares.amax(0).sqrt() / _WORST_CROWDED]


def _pooled(values: Tensor, size: int) -> Tensor:
    """The sum of each `size` rows."""
    return torch.nn.functional.pad(values, (0, 0, 0, -len(values) % size)).unflatten(0, (-1, size)).sum(1)
