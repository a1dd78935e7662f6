"""Near-linear products with the whole of K + D, for columns that live on any shards."""

import copy
import math
from typing import TYPE_CHECKING

import torch
from numpy import ndarray
from torch import Tensor

from ..backends._choice import choose_split
from ..kernels._tangent import Tangent
from ..policy._memory import CACHED_VECTOR
from ..support._devices import CPU
from ._columns import Columns
from ._dense_product import DenseProduct
from ._matrix import KernelMatrix

if TYPE_CHECKING:
    from ..backends.split._kernel import SplitKernel

# The error of a product that no residual checks, as a share of what other rows leave of a row's variance.
SAFE_SHARE = 1e-4


class SplitProduct(DenseProduct):
    """Runs on each rank's CPU, and ranks share out the columns.

    Where the dense product is quicker, all ranks take that one together.
    """

    is_exact = False
    passes_between_checks = 24  # Beside a near-linear pass, exact entries are costly.

    def __init__(self, matrix: KernelMatrix, kernel: "SplitKernel") -> None:
        super().__init__(matrix)
        self.kernel, self._order = kernel, torch.from_numpy(matrix.placement.order)
        self._noise = matrix.noise.variances.cpu()[self._order]
        self._gradient_error, self._largest_error = SAFE_SHARE * matrix.noise.least, math.inf

    @classmethod
    def of(cls, matrix: KernelMatrix) -> "SplitProduct | None":
        """For a matrix in tree order. It is None if the kernel has no split."""
        points, speed = matrix.points.cpu()[torch.from_numpy(matrix.tree_order)], matrix.shards.dense_speed
        room = matrix.shards.room_for("grid", CPU)
        kernel = choose_split(matrix.function, matrix.coefficients, points, None, speed, room, is_sorted=True)
        return None if kernel is None else cls(matrix, kernel)

    def with_safe_error(self, error: float, binds_all: bool) -> "SplitProduct":
        """The same product, whose gradients keep to this error. If it `binds_all`, so do all products."""
        other = copy.copy(self)
        other._gradient_error = error
        other._largest_error = error if binds_all else self._largest_error
        return other

    @property
    def columns_at_once(self) -> int:
        """Few, since they share little work."""
        shards, column = self.matrix.shards, 8 * self.matrix.size
        wanted = max(4, min(128, CACHED_VECTOR // column))
        return max(1, min(wanted, shards.room_for("wide columns", CPU) // column)) * shards.num_ranks

    def __call__(self, weights: Columns, dtype: torch.dtype, error: float = 0.0, uses: float = 1) -> Columns:
        return self._split(weights, error, uses) or super().__call__(weights, dtype)

    def residual(self, rhs: Columns, weights: Columns, allowance: ndarray) -> Columns:
        # The error is alike in all rows, so the most precise ones set it.
        precisions = self.matrix.precisions()
        evenness = float((precisions / precisions.max()).mean().sqrt())
        image = self._split(weights, self._error_within(allowance, weights) * evenness, check=True)
        return super().residual(rhs, weights, allowance) if image is None else image.mul_(-1.0).add_(rhs)

    def _split(self, weights: Columns, error: float, uses: float = 1, check: bool = False) -> Columns | None:
        """Or None where the dense product is quicker. The last arguments are as for `SplitKernel.product`."""
        if not error:
            return None
        declined = torch.zeros(1, device="cpu")

        def work(vectors: ndarray) -> ndarray:
            if (out := self.kernel.product(vectors, min(error, self._largest_error), uses, check)) is None:
                declined.fill_(1)
                return vectors
            return torch.from_numpy(out).addcmul_(torch.from_numpy(vectors), self._noise).numpy()

        image = weights.mapped(work)
        if self.matrix.shards.all_reduce(declined):
            return None
        self.split_count += 1
        return image

    def gradient(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        matrix, shards = self.matrix, self.matrix.shards
        own = [
            side.cpu()[self._order, shards.rank :: shards.num_ranks].T.double().contiguous().numpy()
            for side in (left, right)
        ]
        result = self.kernel.gradient(own[0], own[1], self._gradient_error) if len(own[0]) else ()
        if shards.all_reduce(torch.tensor([float(result is None)], device="cpu")):
            return super().gradient(left, right, dtype)
        in_points, in_coefficients = torch.zeros_like(matrix.points), torch.zeros_like(matrix.coefficients)
        if result:
            in_points[self._order] = 2 * torch.from_numpy(result[0]).to(in_points.device)
            in_coefficients.copy_(torch.from_numpy(result[1]))
        return shards.all_reduce(in_points), shards.all_reduce(in_coefficients)

    def tangent_products(self, tangents: list[Tangent], weights: Tensor) -> Tensor | None:
        """A column for each tangent: that derivative of K, times the weights. None if dense is quicker."""
        shards, out = self.matrix.shards, weights.new_zeros(len(weights), len(tangents))
        own, order = slice(shards.rank, None, shards.num_ranks), self._order.to(weights.device)
        moves = [tangent._replace(points=tangent.points[order]) for tangent in tangents[own]]
        vector = weights[order].cpu().numpy()
        result = self.kernel.tangent_products(vector, moves, self._gradient_error) if moves else ()
        if shards.all_reduce(torch.tensor([float(result is None)], device="cpu")):
            return None
        if moves:
            out[order, own] = torch.from_numpy(result).T.to(out.device)
        return shards.all_reduce(out)
