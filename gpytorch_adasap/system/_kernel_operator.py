"""A kernel matrix as a matrix-free linear operator."""

from collections.abc import Callable

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ..context._dense_warnings import warn_of_dense
from ..context._scope import Scope
from ..kernels._describe import check_pointwise, describe
from ..kernels._function import KernelFunction, centre
from ..matrix._products import KernelProducts
from ..support._devices import narrowed, workable
from ..support._guards import guarded
from ._batch import distinct_shape, indices, map_columns
from ._system import product_dtype

Index = slice | int | Tensor  # Along one dimension, as linear_operator passes it to `_getitem`.


class KernelOperator(LinearOperator):
    """K(x1, x2). The three tensors have the same batch shape."""

    def __init__(
        self, x1: Tensor, x2: Tensor, hyperparameters: Tensor, *, function: KernelFunction, scope: Scope
    ) -> None:
        super().__init__(x1, x2, hyperparameters, function=function, scope=scope)
        self.x1, self.x2, self.hyperparameters = x1, x2, hyperparameters
        self.function, self.scope = function, scope

    def _with(self, x1: Tensor, x2: Tensor, hyperparameters: Tensor) -> "KernelOperator":
        return KernelOperator(x1, x2, hyperparameters, function=self.function, scope=self.scope)

    def _embedded(self, index: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients and both sets of points of one batch element."""
        origin = centre(self.x2[index])
        a, coefficients = self.function.embed(self.x1[index], self.hyperparameters[index], origin)
        return coefficients, a, self.function.embed(self.x2[index], self.hyperparameters[index], origin)[0]

    @guarded
    def _each_element(self, evaluate: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
        results = [narrowed(evaluate(*self._embedded(index)), self) for index in indices(self.batch_shape)]
        return torch.stack(results).view((*self.batch_shape, *results[0].shape))

    def _size(self) -> torch.Size:
        return torch.Size((*self.x1.shape[:-1], self.x2.shape[-2]))

    def _transpose_nonbatch(self) -> "KernelOperator":
        return self._with(self.x2, self.x1, self.hyperparameters)

    @guarded
    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs[:, None])[..., 0]
        shards = self.scope.shards_for(self.device).on_this_rank()
        products = KernelProducts(self.function, shards, product_dtype(self.function, self.dtype))
        shape = distinct_shape(*self._args, batch_dims=len(self.batch_shape))
        elements = list(indices(shape))
        result = map_columns(shape, lambda i, v: products.multiply(*self._embedded(elements[i]), v), rhs)
        batch = torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        return narrowed(result, self).expand(*batch, -1, -1).contiguous()

    def to_dense(self) -> Tensor:
        warn_of_dense(self.scope, self.matrix_shape, "kernel matrix")
        return self._each_element(self.function.evaluate)

    def _diagonal(self) -> Tensor:
        return self._each_element(self.function.paired)

    @guarded
    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        out = self.x1.new_zeros(rows.shape)
        for index in indices(self.batch_shape):
            chosen = torch.ones_like(rows, dtype=torch.bool)
            for given, own, size in zip(batch, index, self.batch_shape, strict=True):
                chosen &= given % size == own
            coefficients, a, b = self._embedded(index)
            pairs = a[workable(rows[chosen])], b[workable(columns[chosen])]
            out[chosen] = narrowed(self.function.paired(coefficients, *pairs), self)
        return out

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> "KernelOperator":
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


@guarded
def to_kernel_operator(
    covariance: LinearOperator, scope: Scope, any_structure: bool = False
) -> KernelOperator:
    """A lazy GPyTorch kernel matrix as ours, or raise `Unsupported`. The arguments are as for `describe`."""
    description = describe(covariance, any_structure)
    check_pointwise(description)
    function, x, hyperparameters = description
    return KernelOperator(x, x, hyperparameters, function=function, scope=scope)
