"""The lazy posterior covariance. It carries all state, since distributions get rebuilt around it."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from types import EllipsisType

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from ..context._dense_warnings import warn_of_dense
from ..context._scope import Scope
from ..matrix._shards import Shards
from ..support._devices import narrowed, workable
from ..support._guards import guarded, precise_product
from ..system._batch import by_key
from ..system._kernel_operator import Index
from ._exact import EXACT_POINTS_WITHOUT_WARNING, covariance_product
from ._posterior import SystemPosterior
from ._repeats import at_each_point

_FOLDED_POINTS = 64


def _picked(table: Tensor, indices: tuple[Index | EllipsisType, ...]) -> Tensor:
    """The tables of a model on MPS are on two devices."""
    return table[tuple(index.to(table.device) if isinstance(index, Tensor) else index for index in indices)]


class PosteriorCovariance(LinearOperator):
    """At inputs x of shape (*batch, t, d). Nothing is solved until entries are asked for.

    `system_indices`, of shape (*batch, 1, 1), says which of the `posteriors` serves each batch element.
    """

    _POINT_TABLES: tuple[int, ...] = (0,)  # The arguments that have a row for each point.
    _FINE = False  # Whether exact entries need the finer solves.

    def __init__(
        self,
        x: Tensor,
        system_indices: Tensor,
        *more: Tensor,
        posteriors: tuple[SystemPosterior, ...],
        **others: object,
    ) -> None:
        super().__init__(x, system_indices, *more, posteriors=posteriors, **others)
        self.x, self.system_indices, self.posteriors = x, system_indices, posteriors

    @property
    def scope(self) -> Scope:
        return self.posteriors[0].system.scope

    @property
    def shards(self) -> Shards:
        return self.posteriors[0].system.shards

    @property
    def has_paths(self) -> bool:
        return self.posteriors[0].has_random_features

    @guarded
    def per_system(self, work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """Call `work(posterior, points, *tensors)` on each system's batch elements, and join the batch."""

        def embedded(key: int, x: Tensor, *groups: Tensor) -> Tensor:
            return work(self.posteriors[key], self.posteriors[key].embed(x), *groups)

        return by_key(self.system_indices[..., 0, 0].long(), embedded, self.x, *tensors)

    def _with(self, tensors: Iterable[Tensor]) -> "PosteriorCovariance":
        return type(self)(*tensors, **self._kwargs)

    def at_rows(self, rows: slice | Tensor) -> "PosteriorCovariance":
        """The covariance of some of the points."""
        return self._with(
            _picked(t, (..., rows, slice(None))) if i in self._POINT_TABLES else t
            for i, t in enumerate(self._args)
        )

    def _size(self) -> torch.Size:
        return torch.Size((*self.x.shape[:-1], self.x.shape[-2]))

    def _transpose_nonbatch(self) -> "PosteriorCovariance":
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> "PosteriorCovariance":
        return self._with(tensor.expand(*batch_shape, -1, -1) for tensor in self._args)

    def _diagonal(self) -> Tensor:
        # A value made without gradients must not stand in for one that needs them.
        return self._variances(torch.is_grad_enabled()).clone()

    @cached
    def _variances(self, with_gradients: bool) -> Tensor:
        if not self.x.numel():
            return self.x.new_zeros(self.shape[:-1])
        return narrowed(self._precise_variances(), self)

    def _precise_variances(self) -> Tensor:
        return self.per_system(
            lambda posterior, points: at_each_point(partial(posterior.variances, fine=self._FINE), points)
        )

    def to_dense(self) -> Tensor:
        return self._dense(torch.is_grad_enabled())

    @cached
    def _dense(self, with_gradients: bool) -> Tensor:
        """The exact covariance. `with_gradients` only keeps the two kinds of result apart in the cache."""
        if not self.x.numel():
            return self.x.new_zeros(self.shape)
        warn_of_dense(self.scope, self.matrix_shape, "posterior covariance", EXACT_POINTS_WITHOUT_WARNING)
        return narrowed(self.precise_entries(self._FINE), self)

    @torch.no_grad()
    def prepare_fine_entries(self) -> None:
        """Make the finer solves for our points now, in place of coarse ones that would not serve later."""

        def work(posterior: SystemPosterior, points: Tensor) -> Tensor:
            posterior.exact.weights(points.flatten(0, 1), "covariance", fine=True)
            return points

        if self.x.numel():
            self.per_system(work)

    def precise_entries(self, fine: bool) -> Tensor:
        """The exact covariance in float64."""
        return self.per_system(lambda posterior, points: posterior.exact.blocks(points, fine))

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
        return narrowed(
            self._expand_batch(batch)._precise_product(workable(rhs).expand(*batch, -1, -1)), self
        )

    def _precise_product(self, rhs: Tensor) -> Tensor:
        def work(posterior: SystemPosterior, points: Tensor, vectors: Tensor) -> Tensor:
            system, pairs = posterior.system, zip(points, vectors, strict=True)
            kernel = partial(system.products().multiply, system.coefficients)
            return torch.stack([covariance_product(system, kernel, system.points, *pair) for pair in pairs])

        return self.per_system(work, rhs)

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        chosen = self._with(_picked(tensor, batch_indices) for tensor in self._args)
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return chosen.at_rows(row_index)
        # Stays lazy, since rows are often picked first and columns next.
        return LinearOperator._getitem(chosen, row_index, col_index, *[slice(None)] * (chosen.dim() - 2))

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
