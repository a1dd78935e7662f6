"""Patches of what every linear operator inherits. They act on operators that hold one of ours.

Above 800 rows, stock methods run Lanczos or conjugate gradients for a fixed effort, and return whatever they
reach. Each is served here, or sent by an exact dense route, where forming the matrix warns if it is large.
"""

from collections.abc import Callable

from linear_operator import LinearOperator
from linear_operator.operators import CholLinearOperator, DenseLinearOperator
from linear_operator.utils import broadcasting
from torch import Tensor

from ..context._dense_warnings import warn_of_dense
from ..patches._install import Hook
from ..posterior._sampling import fresh_samples
from ..posterior._structure import holds_ours, parts_in
from ..support._devices import narrowed, widened
from ..support._guards import guarded
from ._inverse_root import InverseRoot


def _if_holding_ours(replacement: Hook) -> Hook:
    """A hook that calls `replacement` for operators that hold one of ours, and the original for others."""
    replacement = guarded(replacement)

    def hook(original: Callable, self: LinearOperator, *args: object, **kwargs: object) -> object:
        if holds_ours(self):
            return replacement(original, self, *args, **kwargs)
        return original(self, *args, **kwargs)

    return hook


@_if_holding_ours
def _by_cholesky(original: Callable, self: LinearOperator, *args: object, **kwargs: object) -> object:
    return getattr(CholLinearOperator(self.cholesky()), original.__name__)(*args, **kwargs)


@_if_holding_ours
def _on_dense(original: Callable, self: LinearOperator, *args: object, **kwargs: object) -> object:
    return getattr(DenseLinearOperator(self.to_dense()), original.__name__)(*args, **kwargs)


@_if_holding_ours
def _root_method(original: Callable, self: LinearOperator) -> str:
    return "cholesky"


@_if_holding_ours
def _diagonalization(
    original: Callable, self: LinearOperator, method: str | None = None
) -> tuple[Tensor, LinearOperator]:
    return original(self, method=method or "symeig")


@_if_holding_ours
def _matmul(
    original: Callable, self: LinearOperator, other: Tensor | LinearOperator
) -> Tensor | LinearOperator:
    """Multiply under plain autograd, which has second derivatives and sees the hyperparameters."""
    if not isinstance(other, Tensor):
        return original(self, other)
    broadcasting._matmul_broadcast_shape(self.shape, other.shape)
    return self._matmul(other[:, None])[..., 0] if other.dim() == 1 else self._matmul(other)


def _elementwise(original: Callable, self: LinearOperator, other: LinearOperator) -> LinearOperator:
    """Multiply densely. Stock code would multiply low-rank roots of both sides, which is inexact."""
    if holds_ours(self) or holds_ours(other):
        return DenseLinearOperator(self.to_dense() * other.to_dense())
    return original(self, other)


@_if_holding_ours
def _add_low_rank(original: Callable, self: LinearOperator, *args: object, **kwargs: object) -> object:
    """Warn, since stock code forms the added term densely."""
    warn_of_dense(next(parts_in(self)).scope, self.matrix_shape, "low-rank term")
    return original(self, *args, **kwargs)


@_if_holding_ours
def _sqrt_inv_matmul(
    original: Callable, self: LinearOperator, rhs: Tensor, lhs: Tensor | None = None
) -> Tensor | tuple[Tensor, Tensor]:
    """Go by an exact inverse root. Stock code uses a quadrature of inexact solves."""
    root = InverseRoot.apply(widened(self.to_dense()))
    left = root if lhs is None else widened(lhs) @ root
    product = narrowed(left @ widened(rhs), self)
    return product if lhs is None else (product, narrowed(left.square().sum(-1), self))


def _samples(original: Callable, self: LinearOperator, num_samples: int) -> Tensor:
    """Stock code draws from a root of rank 100, which leaves out most of the variance."""
    return fresh_samples(self, num_samples).contiguous() if holds_ours(self) else original(self, num_samples)
