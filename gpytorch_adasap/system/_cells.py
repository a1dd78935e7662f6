"""Neighbourhoods of training rows, over which `PredictionLimits` averages a residual."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._linalg import cholesky
from ..matrix._columns import TILE
from ..matrix._matrix import KernelMatrix

SMALLEST_CELL = 16
LEAF = 128  # Rows among which crowding is judged.


class Cells:
    """Nested cells of a k-d tree. They depend on the matrix alone, so all its solves share them."""

    def __init__(self, matrix: KernelMatrix) -> None:
        self._matrix = matrix
        self._crowded: dict[int, bool] = {}

    @cached_property
    def order(self) -> Tensor:
        """The matrix's tree, with its full leaves split on down to the smallest cells."""
        order, geometry, size = self._matrix.tree_order.copy(), self._matrix.geometry, TILE
        while size > SMALLEST_CELL:
            cells = order[: len(order) // size * size].reshape(-1, size)
            axes = geometry[cells[:, :: size // 8]].var(1).argmax(1)
            cells[:] = np.take_along_axis(cells, geometry[cells, axes[:, None]].argsort(1), 1)
            size //= 2
        return torch.from_numpy(order).to(self._matrix.noise.device)

    def is_crowded(self, leaf: int) -> bool:
        """Whether a typical row's fitted value owes more to the leaf's other targets than to its own."""
        if leaf not in self._crowded:
            matrix, first = self._matrix, max(0, min(leaf * LEAF, self._matrix.size - LEAF))
            rows = self.order[first : first + LEAF].cpu().numpy()
            inverse = torch.cholesky_inverse(cholesky(matrix.square(rows, torch.float64), matrix.scale))
            self._crowded[leaf] = bool((matrix.noise_at(rows) * inverse.diagonal()).median() > 0.5)
        return self._crowded[leaf]
