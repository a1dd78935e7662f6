"""The lazy posterior covariance. It carries all state, since distributions get rebuilt around it."""

import math
from collections.abc import Callable

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from .._precision import guarded, precise_product
from ..context._dense_warnings import warn_of_dense
from ..context._scope import Scope
from ..matrix._shards import Shards
from ..system._batch import by_key
from ..system._kernel_operator import Index
from ._exact import covariance_blocks, covariance_product
from ._posterior import EXACT_POINTS_WITHOUT_WARNING, SystemPosterior

_FOLDED_POINTS = 64


class PosteriorCovariance(LinearOperator):
    """At inputs x of shape (*batch, t, d). Nothing is solved until entries are asked for.

    `system_indices`, of shape (*batch, 1, 1), says which of the `posteriors` serves each batch element.
    """

    def __init__(self, x: Tensor, system_indices: Tensor, *, posteriors: tuple[SystemPosterior, ...]) -> None:
        super().__init__(x, system_indices, posteriors=posteriors)
        self.x, self.system_indices, self.posteriors = x, system_indices, posteriors

    @property
    def scope(self) -> Scope:
        return self.posteriors[0].system.scope

    @property
    def shards(self) -> Shards:
        return self.posteriors[0].system.shards

    @guarded
    def per_system(self, work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """Call `work(posterior, x, *tensors)` on each system's batch elements, and reassemble the batch."""
        keys = self.system_indices[..., 0, 0].long()
        return by_key(keys, lambda key, *groups: work(self.posteriors[key], *groups), self.x, *tensors).to(
            self.dtype
        )

    def _with(self, x: Tensor, system_indices: Tensor) -> "PosteriorCovariance":
        return PosteriorCovariance(x, system_indices, posteriors=self.posteriors)

    def _size(self) -> torch.Size:
        return torch.Size((*self.x.shape[:-1], self.x.shape[-2]))

    def _transpose_nonbatch(self) -> "PosteriorCovariance":
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> "PosteriorCovariance":
        return self._with(*(tensor.expand(*batch_shape, -1, -1) for tensor in self._args))

    def _diagonal(self) -> Tensor:
        # A value made without gradients must not stand in for one that needs them.
        return self._variances(torch.is_grad_enabled()).clone()

    @cached
    def _variances(self, with_gradients: bool) -> Tensor:
        if not self.x.numel():
            return self.x.new_zeros(self.shape[:-1])
        return self.per_system(lambda posterior, x: posterior.variances(x.flatten(0, 1)).view(x.shape[:2]))

    def to_dense(self) -> Tensor:
        return self._dense(torch.is_grad_enabled())

    @cached
    def _dense(self, with_gradients: bool) -> Tensor:
        """The exact covariance. `with_gradients` only keeps the two kinds of result apart in the cache."""
        if not self.x.numel():
            return self.x.new_zeros(self.shape)
        warn_of_dense(self.scope, self.matrix_shape, "posterior covariance", EXACT_POINTS_WITHOUT_WARNING)
        return self.per_system(
            lambda posterior, x: covariance_blocks(
                posterior.system, posterior.embed(x.flatten(0, 1)).unflatten(0, x.shape[:2])
            )
        )

    @guarded
    def _matmul(self, rhs: Tensor) -> Tensor:
        """Solve one column for each vector, or one for each point if those are fewer."""
        if rhs.dim() == 1:
            return self._matmul(rhs[:, None])[..., 0]
        batch = torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        if self.shape[-1] <= max(
            _FOLDED_POINTS, rhs.shape[-1] * math.prod(batch) // self.batch_shape.numel()
        ):
            return precise_product(self.to_dense(), rhs)

        def work(posterior: SystemPosterior, x: Tensor, vectors: Tensor) -> Tensor:
            pairs = zip(x, vectors, strict=True)
            return torch.stack(
                [covariance_product(posterior.system, posterior.embed(u), v) for u, v in pairs]
            )

        return self._expand_batch(batch).per_system(work, rhs.expand(*batch, -1, -1))

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        x, system_indices = self.x[batch_indices], self.system_indices[batch_indices]
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return self._with(x[..., row_index, :], system_indices)
        # Stays lazy, since rows are often picked first and columns next.
        return LinearOperator._getitem(
            self._with(x, system_indices), row_index, col_index, *[slice(None)] * (x.dim() - 2)
        )

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        if torch.equal(rows, columns):
            return self._diagonal()[(*batch, rows)]
        return self.to_dense()[(*batch, rows, columns)]

    def pivoted_cholesky(self, *args: object, **kwargs: object) -> Tensor | tuple[Tensor, Tensor]:
        # It would mix estimated variances with exact rows.
        return DenseLinearOperator(self.to_dense()).pivoted_cholesky(*args, **kwargs)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        # Lanczos would make a solve at each of its steps, and still be inexact.
        return DenseLinearOperator(self.to_dense()).root_decomposition("cholesky")

    def evaluate_kernel(self) -> LinearOperator:
        return DenseLinearOperator(self.to_dense())
