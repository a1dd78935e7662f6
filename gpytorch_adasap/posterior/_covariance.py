"""The lazy posterior covariance. It carries all state, since distributions get rebuilt around it."""

import math
from collections.abc import Callable
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from .._dense import warn_of_dense
from .._precision import guarded, precise_product
from ..settings import _Run
from ._exact import covariance_blocks, covariance_product
from ._member import QUIETLY_EXACT, MemberPosterior

_FOLDED_POINTS = 64


def by_key(keys: Tensor, work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Call `work(key, *groups)` on the batch elements of each key, with one leading dimension for them."""
    flat = [tensor.reshape(keys.numel(), *tensor.shape[keys.dim() :]) for tensor in tensors]
    distinct = keys.unique().tolist()
    if len(distinct) == 1:
        result = work(distinct[0], *flat)
    else:
        chosen = [(keys.flatten() == key).nonzero().flatten() for key in distinct]
        parts = [work(key, *(t[rows] for t in flat)) for key, rows in zip(distinct, chosen, strict=True)]
        result = torch.cat(parts)[torch.cat(chosen).argsort()]
    return result.reshape((*keys.shape, *result.shape[1:]))


class PosteriorCovariance(LinearOperator):
    """At inputs x of shape (*batch, t, d). `owners` holds the index of each batch element's member."""

    def __init__(self, x: Tensor, owners: Tensor, *, members: tuple[MemberPosterior, ...]) -> None:
        super().__init__(x, owners, members=members)
        self.x, self.owners, self.members = x, owners, members

    @property
    def run(self) -> _Run:
        return self.members[0].system.run

    @guarded
    def per_member(self, work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """`work(member, x, *tensors)` on each member's batch elements, put back in the batch's shape."""
        keys = self.owners[..., 0, 0].long()
        return by_key(keys, lambda key, *groups: work(self.members[key], *groups), self.x, *tensors).to(
            self.dtype
        )

    def _with(self, x: Tensor, owners: Tensor) -> "PosteriorCovariance":
        return PosteriorCovariance(x, owners, members=self.members)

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
        return self.per_member(lambda member, x: member.variances(x.flatten(0, 1)).view(x.shape[:2]))

    def to_dense(self) -> Tensor:
        return self._dense(torch.is_grad_enabled())

    @cached
    def _dense(self, with_gradients: bool) -> Tensor:
        if not self.x.numel():
            return self.x.new_zeros(self.shape)
        warn_of_dense(self.run, self.matrix_shape, "posterior covariance", QUIETLY_EXACT)
        return self.per_member(
            lambda member, x: covariance_blocks(
                member.system, member.embed(x.flatten(0, 1)).unflatten(0, x.shape[:2])
            )
        )

    @guarded
    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs[:, None])[..., 0]
        batch = torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        if self.shape[-1] <= max(
            _FOLDED_POINTS, rhs.shape[-1] * math.prod(batch) // self.batch_shape.numel()
        ):
            return precise_product(self.to_dense(), rhs)

        def work(member: MemberPosterior, x: Tensor, vectors: Tensor) -> Tensor:
            pairs = zip(x, vectors, strict=True)
            return torch.stack([covariance_product(member.system, member.embed(u), v) for u, v in pairs])

        return self._expand_batch(batch).per_member(work, rhs.expand(*batch, -1, -1))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        x, owners = self.x[batch_indices], self.owners[batch_indices]
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return self._with(x[..., row_index, :], owners)
        # Stays lazy, since rows are often picked first and columns next.
        return LinearOperator._getitem(
            self._with(x, owners), row_index, col_index, *[slice(None)] * (x.dim() - 2)
        )

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        if torch.equal(rows, columns):
            return self._diagonal()[(*batch, rows)]
        return self.to_dense()[(*batch, rows, columns)]

    def pivoted_cholesky(self, *args: Any, **kwargs: Any) -> Any:
        # It would mix estimated variances with exact rows.
        return DenseLinearOperator(self.to_dense()).pivoted_cholesky(*args, **kwargs)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        # Lanczos would make a solve at each of its steps, and still be inexact.
        return DenseLinearOperator(self.to_dense()).root_decomposition("cholesky")

    def evaluate_kernel(self) -> LinearOperator:
        return DenseLinearOperator(self.to_dense())
