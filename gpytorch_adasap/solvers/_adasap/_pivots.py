"""The rows that every block shares, and the dense factors around them."""

from functools import cached_property

import torch
from numpy import ndarray
from torch import Tensor

from ...matrix._matrix import KernelMatrix
from ...support._block_factor import BlockFactor
from ...support._linalg import cholesky

_PANEL = 256


class Pivots:
    """The pivots' Cholesky factor, and a cache of how much of each other row they explain."""

    def __init__(self, matrix: KernelMatrix, rows: ndarray, dtype: torch.dtype) -> None:
        """`dtype` is that of the loadings."""
        self.matrix, self.rows, self.dtype = matrix, rows, dtype
        self.located = matrix.placement.locate(rows)
        self.points = matrix.points_at(self.located)
        self.factor = cholesky(matrix.square(rows, torch.float64), matrix.scale)
        self.solve = BlockFactor.for_many_solves(self.factor).solve
        self._loadings: Tensor | None = None
        self._known = torch.zeros(matrix.size, dtype=torch.bool, device="cpu")

    @cached_property
    def _inverse(self) -> Tensor:
        identity = torch.eye(len(self.rows), dtype=self.dtype, device=self.factor.device)
        return torch.linalg.solve_triangular(self.factor.to(self.dtype), identity, upper=False).T

    def loadings(self, rows: ndarray) -> Tensor:
        """K[rows, pivots] L⁻ᵀ, whose Gram matrix is what the pivots explain."""
        index = torch.from_numpy(rows)
        if self._loadings is not None and self._known[index].all():
            return self._loadings.index_select(0, index.to(self._loadings.device))
        cross = self.matrix.block(rows, self.rows, self.dtype)
        # Panel by panel from the right, in place, which skips the zeros of the triangle.
        for first in reversed(range(0, len(self.rows), _PANEL)):
            panel = slice(first, first + _PANEL)
            cross[:, panel] = cross[:, : panel.stop] @ self._inverse[: panel.stop, panel]
        size = self.matrix.size * len(self.rows) * self.dtype.itemsize
        if self.matrix.shards.num_ranks == 1 and size <= self.matrix.shards.room_for("pivot loadings"):
            if self._loadings is None:
                self._loadings = cross.new_empty(self.matrix.size, len(self.rows))
            self._loadings.index_copy_(0, index.to(cross.device), cross)
            self._known[index] = True
        return cross

    def release(self) -> None:
        """Free the cached loadings."""
        self._loadings = None
        self._known.zero_()
