"""Products with the whole of K + D that evaluate every entry that matters."""

import torch
from numpy import ndarray
from torch import Tensor

from ._columns import Columns
from ._matrix import KernelMatrix
from ._products import KernelProducts


class DenseProduct:
    """What solvers multiply by. `SplitProduct` is the near-linear kind, and falls back on this one."""

    is_exact = True  # Whether a float64 product is right to rounding, whatever error was allowed.
    passes_between_checks = 6  # Of a solver's residual against exact entries.
    split_count = 0  # Of the split products made so far.

    def __init__(self, matrix: KernelMatrix) -> None:
        self.matrix = matrix

    @property
    def columns_at_once(self) -> int:
        """As many as memory allows, since they share the evaluation of each entry."""
        shards = self.matrix.shards
        column = 8 * self.matrix.size / shards.count
        wanted, most = (int(shards.room_for(use) / column) for use in ("solve vector", "wide columns"))
        columns = max(1, min(max(8, wanted), most, 128))
        # A GPU pays for whole tiles of columns.
        return columns // 32 * 32 if columns > 32 and shards.main_device.type == "cuda" else columns

    def __call__(self, weights: Columns, dtype: torch.dtype, error: float = 0.0, uses: float = 1) -> Columns:
        """(K + D) @ weights, which may be off by about `error` times their norm.

        About so many `uses` with that error will share any set-up.
        """
        rounding = self._rounding_within(error)
        return self.matrix.subtract_product(weights.zeros_like(), weights, dtype, rounding=rounding).mul_(
            -1.0
        )

    def residual(self, rhs: Columns, weights: Columns, allowance: ndarray) -> Columns:
        """rhs − (K + D) @ weights in float64. Each column is off by under its `allowance` in norm."""
        error = self._error_within(allowance, weights)
        negligible, rounding = error / self.matrix.size, self._rounding_within(error)
        return self.matrix.subtract_product(rhs.clone(), weights, torch.float64, negligible, rounding)

    def _rounding_within(self, error: float) -> float:
        """That of entries, for a product's `error`. It is 0 where nothing would be gained."""
        return error / self.matrix.size**0.5 * self.matrix.shards.has_slow_float64

    def gradient(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """That of sum(left * (K @ right)) in the points and coefficients, for a symmetric left @ right.T."""
        matrix = self.matrix
        products = KernelProducts(matrix.function, matrix.shards, dtype)
        return products.symmetric_gradient(matrix.coefficients, matrix.points, left, right)

    @staticmethod
    def _error_within(allowance: ndarray, weights: Columns) -> float:
        return float((allowance / weights.norms().clip(min=1e-300)).min())
