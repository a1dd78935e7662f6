"""A kernel matrix as a matrix-free linear operator."""

from collections.abc import Callable
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ._batch import distinct_shape, indices, map_columns
from ._dense import warn_of_dense
from ._precision import guarded
from ._system import product_dtype, team_for
from .distributed._products import Products
from .kernels._function import KernelFunction, centre
from .settings import _Run


class KernelOperator(LinearOperator):
    """K(x1, x2). The three tensors have the same batch shape."""

    def __init__(
        self, x1: Tensor, x2: Tensor, hyperparameters: Tensor, *, function: KernelFunction, run: _Run
    ) -> None:
        super().__init__(x1, x2, hyperparameters, function=function, run=run)
        self.x1, self.x2, self.hyperparameters = x1, x2, hyperparameters
        self.function, self.run = function, run

    def _with(self, x1: Tensor, x2: Tensor, hyperparameters: Tensor) -> "KernelOperator":
        return KernelOperator(x1, x2, hyperparameters, function=self.function, run=self.run)

    def _embedded(self, index: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients and both sets of points of one batch member."""
        origin = centre(self.x2[index])
        a, coefficients = self.function.embed(self.x1[index], self.hyperparameters[index], origin)
        return coefficients, a, self.function.embed(self.x2[index], self.hyperparameters[index], origin)[0]

    @guarded
    def _each_member(self, evaluate: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
        results = [evaluate(*self._embedded(index)).to(self.dtype) for index in indices(self.batch_shape)]
        return torch.stack(results).view((*self.batch_shape, *results[0].shape))

    def _size(self) -> torch.Size:
        return torch.Size((*self.x1.shape[:-1], self.x2.shape[-2]))

    def _transpose_nonbatch(self) -> "KernelOperator":
        return self._with(self.x2, self.x1, self.hyperparameters)

    @guarded
    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs[:, None])[..., 0]
        team = team_for(self.run, self.device).alone()
        products = Products(self.function, team, product_dtype(self.function, self.dtype))
        shape = distinct_shape(*self._args, batch_dims=len(self.batch_shape))
        members = list(indices(shape))
        result = map_columns(shape, lambda i, v: products.multiply(*self._embedded(members[i]), v), rhs)
        return (
            result.expand(*torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2]), -1, -1)
            .to(self.dtype)
            .contiguous()
        )

    def to_dense(self) -> Tensor:
        warn_of_dense(self.run, self.matrix_shape, "kernel matrix")
        return self._each_member(self.function.evaluate)

    def _diagonal(self) -> Tensor:
        return self._each_member(self.function.paired)

    @guarded
    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        out = self.x1.new_zeros(rows.shape)
        for index in indices(self.batch_shape):
            chosen = torch.ones_like(rows, dtype=torch.bool)
            for given, own, size in zip(batch, index, self.batch_shape, strict=True):
                chosen &= given % size == own
            coefficients, a, b = self._embedded(index)
            out[chosen] = self.function.paired(coefficients, a[rows[chosen]], b[columns[chosen]]).to(
                self.dtype
            )
        return out

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> "KernelOperator":
        x1, x2, hyperparameters = (tensor[batch_indices] for tensor in self._args)
        return self._with(x1[..., row_index, :], x2[..., col_index, :], hyperparameters)

    def _expand_batch(self, batch_shape: torch.Size) -> "KernelOperator":
        dims = len(self.batch_shape)
        return self._with(*(tensor.expand(*batch_shape, *tensor.shape[dims:]) for tensor in self._args))

    def _mul_constant(self, other: Tensor) -> "KernelOperator":
        scales = torch.zeros_like(self.hyperparameters, dtype=torch.bool)
        scales[..., self.function.scale_slots] = True
        scaled = self.hyperparameters.where(~scales, self.hyperparameters * other.unsqueeze(-1))
        return self._with(self.x1, self.x2, scaled)
