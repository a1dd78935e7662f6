"""Patches of what every linear operator inherits. They act on operators that hold one of ours.

Above 800 rows, stock methods run Lanczos or conjugate gradients for a fixed effort, and return whatever they
reach. Each is served here, or sent by an exact dense route, where forming the matrix warns if it is large.
"""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels.keops.keops_kernel import KeOpsKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator.operators import CholLinearOperator, DenseLinearOperator
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from linear_operator.utils.memoize import _is_in_cache_ignore_all_args
from torch import Tensor

from ._autograd import Gradients, backward_pass, last_derivatives
from ._checks import Unsupported
from ._dense import warn_of_dense
from ._precision import guarded
from .kernels._describe import is_low_rank, is_structured
from .kernels._joined import as_lazy_kernel
from .operator import _kernel_operator
from .posterior._routing import serving_run
from .posterior._sampling import fresh_samples, parts_in
from .settings import _active


def holds_ours(operator: Any) -> bool:
    return next(parts_in(operator), None) is not None


def _for_ours(replacement: Callable) -> Callable:
    replacement = guarded(replacement)

    def hook(original: Callable, self: Any, *args: Any, **kwargs: Any) -> Any:
        if holds_ours(self):
            return replacement(original, self, *args, **kwargs)
        return original(self, *args, **kwargs)

    return hook


def _by_cholesky(original: Callable, self: Any, *args: Any, **kwargs: Any) -> Any:
    return getattr(CholLinearOperator(self.cholesky()), original.__name__)(*args, **kwargs)


def _on_dense(original: Callable, self: Any, *args: Any, **kwargs: Any) -> Any:
    return getattr(DenseLinearOperator(self.to_dense()), original.__name__)(*args, **kwargs)


def _root_method(original: Callable, self: Any) -> str:
    return "cholesky"


def _diagonalization(original: Callable, self: Any, method: str | None = None) -> Any:
    return original(self, method=method or "symeig")


def _matmul(original: Callable, self: Any, other: Any) -> Any:
    """Ordinary autograd gives second derivatives, and sees a posterior's hyperparameters."""
    if not isinstance(other, Tensor):
        return original(self, other)
    _matmul_broadcast_shape(self.shape, other.shape)
    return self._matmul(other[:, None])[..., 0] if other.dim() == 1 else self._matmul(other)


def _elementwise(original: Callable, self: Any, other: Any) -> Any:
    """It multiplies low-rank roots."""
    if holds_ours(self) or holds_ours(other):
        return DenseLinearOperator(self.to_dense() * other.to_dense())
    return original(self, other)


def _add_low_rank(original: Callable, self: Any, *args: Any, **kwargs: Any) -> Any:
    warn_of_dense(next(parts_in(self)).run, self.matrix_shape, "low-rank term")
    return original(self, *args, **kwargs)


class _InverseRoot(torch.autograd.Function):
    """The gradient of `eigh` divides by gaps between eigenvalues, which the noise makes almost zero."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        ctx.save_for_backward(matrix, roots := values.sqrt()[..., None, :], vectors)
        return vectors / roots @ vectors.mT

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        matrix, roots, vectors = ctx.saved_tensors
        symmetric = (cotangent + cotangent.mT) / 2
        rotated = vectors.mT @ symmetric @ vectors / -(roots * roots.mT * (roots + roots.mT))
        return last_derivatives((vectors @ rotated @ vectors.mT,), "`sqrt_inv_matmul`", cotangent, matrix)


def _sqrt_inv_matmul(original: Callable, self: Any, rhs: Tensor, lhs: Tensor | None = None) -> Any:
    root = _InverseRoot.apply(self.to_dense().double())
    left = root if lhs is None else lhs.double() @ root
    product = (left @ rhs.double()).to(self.dtype)
    return product if lhs is None else (product, left.square().sum(-1).to(self.dtype))


def _samples(original: Callable, self: Any, num_samples: int) -> Tensor:
    """It draws from a root of rank 100. A large kernel matrix with no noise is served too."""
    run = serving_run(self.shape[-1])
    if run is not None and not holds_ours(self) and as_lazy_kernel(self) is not None:
        try:
            self = _kernel_operator(self, run)
        except Unsupported:
            return original(self, num_samples)
    return fresh_samples(self, num_samples).contiguous() if holds_ours(self) else original(self, num_samples)


def _evaluate_kernel(original: Callable, self: Any) -> Any:
    """Every dense kernel matrix of stock code starts here, whoever asks for it."""
    if (run := _active.get()) is not None and not _is_in_cache_ignore_all_args(self, "kernel_eval"):
        kernel = self.kernel
        has_keops = any(isinstance(part, KeOpsKernel) for part in kernel.modules())
        if not (is_structured(kernel) or is_low_rank(kernel) or has_keops):
            warn_of_dense(run, self.matrix_shape, "kernel matrix")
    return original(self)


PATCHES: list[tuple[Any, str, Callable]] = [
    *((LinearOperator, name, _for_ours(_by_cholesky)) for name in ("solve", "inv_quad", "inv_quad_logdet")),
    (LinearOperator, "_prod_batch", _for_ours(_on_dense)),
    (LinearOperator, "_choose_root_method", _for_ours(_root_method)),
    (LinearOperator, "diagonalization", _for_ours(_diagonalization)),
    (LinearOperator, "matmul", _for_ours(_matmul)),
    (LinearOperator, "add_low_rank", _for_ours(_add_low_rank)),
    (LinearOperator, "sqrt_inv_matmul", _for_ours(_sqrt_inv_matmul)),
    (LinearOperator, "_mul_matrix", _elementwise),
    (LinearOperator, "zero_mean_mvn_samples", _samples),
    (LazyEvaluatedKernelTensor, "evaluate_kernel", _evaluate_kernel),
]
