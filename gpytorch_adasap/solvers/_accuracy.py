"""How far a residual moves predictions, in standard deviations of the posterior.

A residual r moves the mean at a point by hᵀr, where h holds the point's weights on the targets, and the
posterior variance there is at least hᵀDh. The weights spread over one row, or over a neighbourhood of any
size. So we try as h the precision-weighted average over each cell of a tree, at several sizes of cell.
"""

from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..distributed._columns import TILE
from ..distributed._matrix import KernelMatrix

# Limits on hᵀr / √(hᵀDh). They keep the median error under 0.05 and the 99th percentile under 0.3.
TYPICAL_ROW, _WORST_ROW = 0.04, 1.5
_TYPICAL_CELL, _WORST_CELL = 0.15, 0.6
_FEW_ROWS = 0.1  # What a class of one row gets on top of the typical limit.
_CLASS_RATIO = 16  # Rows whose noise is within this factor are judged together.
_SMALLEST_CELL, _GROWTH = 16, 4
_LEAST_NOISE = 1e-13  # Of the kernel's scale. Float64 resolves no less.


class Accuracy:
    def __init__(self, matrix: KernelMatrix) -> None:
        self._matrix = matrix
        self._precisions = 1 / matrix.noise.clamp(min=max(_LEAST_NOISE * matrix.scale, 1e-300))
        levels = (self._precisions.max() / self._precisions).log() / np.log(_CLASS_RATIO)
        _, self._classes, self._counts = levels.long().unique(return_inverse=True, return_counts=True)

    @property
    def is_uneven(self) -> bool:
        return len(self._counts) > 1

    @cached_property
    def _order(self) -> Tensor:
        """The matrix's tree, with its full leaves split on down to the smallest cells."""
        order, geometry, size = self._matrix.tree_order.copy(), self._matrix.geometry, TILE
        while size > _SMALLEST_CELL:
            cells = order[: len(order) // size * size].reshape(-1, size)
            axes = geometry[cells[:, :: size // 8]].var(1).argmax(1)
            cells[:] = np.take_along_axis(cells, geometry[cells, axes[:, None]].argsort(1), 1)
            size //= 2
        return torch.from_numpy(order).to(self._precisions.device)

    def excess(self, residual: Tensor) -> ndarray:
        """For each column, the factor by which the residual is above the limit that binds it most."""
        squares = residual.square() * self._precisions[:, None]
        classes = squares.new_zeros(len(self._counts), squares.shape[1]).index_add_(0, self._classes, squares)
        counts = self._counts[:, None].double()
        ratios = [
            ((classes / counts).sqrt() / (TYPICAL_ROW + _FEW_ROWS / counts.sqrt())).amax(0),
            squares.amax(0).sqrt() / _WORST_ROW,
        ]
        if squares.sum(0).max() > _TYPICAL_CELL**2:  # Otherwise no h at all can reach a limit.
            precisions = self._precisions[self._order, None]
            sums, size = residual[self._order].mul_(precisions), _SMALLEST_CELL
            while len(sums) > 1:
                sums, precisions, size = _pooled(sums, size), _pooled(precisions, size), _GROWTH
                cells = sums.square() / precisions
                ratios += [cells.mean(0).sqrt() / _TYPICAL_CELL, cells.amax(0).sqrt() / _WORST_CELL]
        return self._matrix.team.broadcast(torch.stack(ratios).amax(0)).cpu().numpy()


def _pooled(values: Tensor, size: int) -> Tensor:
    """The sum of each `size` rows."""
    return torch.nn.functional.pad(values, (0, 0, 0, -len(values) % size)).unflatten(0, (-1, size)).sum(1)
