"""Neighbourhoods of training rows, over which `PredictionLimits` averages a residual."""

from functools import cached_property

import torch
from torch import Tensor

from ..matrix._matrix import KernelMatrix
from ..support._linalg import cholesky

SMALLEST_CELL = 16
LEAF = 128  # Rows among which crowding is judged.


class Crowding:
    """Nested cells of a k-d tree. They depend on the matrix alone, so all its solves share them."""

    def __init__(self, matrix: KernelMatrix) -> None:
        self._matrix = matrix
        self._crowded: dict[int, bool] = {}

    @cached_property
    def order(self) -> Tensor:
        """The rows in an order in which each cell is one stretch."""
        return torch.from_numpy(self._matrix.tree_order).to(self._matrix.points.device)

    def is_crowded(self, leaf: int) -> bool:
        """Whether a typical row's fitted value owes more to the leaf's other targets than to its own."""
        if leaf not in self._crowded:
            matrix, first = self._matrix, max(0, min(leaf * LEAF, self._matrix.size - LEAF))
            rows = self.order[first : first + LEAF].cpu().numpy()
            inverse = torch.cholesky_inverse(cholesky(matrix.square(rows, torch.float64), matrix.scale))
            self._crowded[leaf] = bool((matrix.noise_at(rows).variances * inverse.diagonal()).median() > 0.5)
        return self._crowded[leaf]
