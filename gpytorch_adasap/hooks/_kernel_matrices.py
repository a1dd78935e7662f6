"""Patches that keep a large kernel matrix lazy, and turn it into our operator when noise is added."""

from collections.abc import Callable
from contextlib import suppress

from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import keops
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from linear_operator import LinearOperator
from linear_operator import operators as ops
from linear_operator.utils import memoize
from torch import Tensor

from ..context._dense_warnings import warn_of_dense, warn_of_stock
from ..context._scope import current_scope
from ..kernels._describe import describe, is_low_rank, is_structured
from ..kernels._joined import as_lazy_kernel, join
from ..operator import AdasapLinearOperator
from ..support._checks import Structured, Unsupported
from ..system._kernel_operator import to_kernel_operator
from ._noise import SingularNoise, observations
from ._routing import serving_scope


def _as_our_operator(result: LinearOperator) -> LinearOperator:
    """Our operator, if `result` is a large lazy kernel matrix plus a diagonal. Otherwise `result` itself."""
    if type(result) is not ops.AddedDiagLinearOperator or (scope := serving_scope(result.shape[-1])) is None:
        return result
    try:
        return AdasapLinearOperator(
            to_kernel_operator(result._linear_op, scope), _plain_diagonal(result._diag_tensor)
        )
    except Structured:
        return result
    except Unsupported as reason:
        if as_lazy_kernel(result._linear_op) is not None:
            warn_of_stock(scope, result.shape[-1], reason)
        return result


def _plain_diagonal(diagonal: ops.DiagLinearOperator) -> ops.DiagLinearOperator:
    simple = type(diagonal) in (ops.DiagLinearOperator, ops.ConstantDiagLinearOperator)
    return diagonal if simple else ops.DiagLinearOperator(diagonal.diagonal())


def _add(original: Callable, self: LinearOperator, *args: object, **kwargs: object) -> LinearOperator:
    """Take over `K + D` as it is made, since stock code would form K at the first use of the sum."""
    return _as_our_operator(original(self, *args, **kwargs))


def _multiply(original: Callable, self: LazyEvaluatedKernelTensor, other: object) -> LinearOperator:
    """Keep the product of two kernel matrices lazy, as in a Hadamard model. Stock code forms both."""
    if isinstance(other, LazyEvaluatedKernelTensor) and serving_scope(self.shape[-1]) is not None:
        with suppress(Unsupported):
            if (joined := join([self, other], multiplies=True)) is not None:
                describe(joined)
                return joined
    return original(self, other)


def _multitask_marginal(
    original: Callable,
    self: MultitaskGaussianLikelihood,
    prior: MultitaskMultivariateNormal,
    *args: object,
    **kwargs: object,
) -> MultitaskMultivariateNormal:
    """Add a multi-task likelihood's noise lazily. Stock code would form the kernel matrix first."""
    covariance = prior.lazy_covariance_matrix
    if isinstance(covariance, LazyEvaluatedKernelTensor) and (scope := serving_scope(covariance.shape[-1])):
        noise = self._shaped_noise_covar(prior.mean.shape, self.has_global_noise, prior._interleaved)
        if isinstance(noise, ops.DiagLinearOperator):
            total = _as_our_operator(ops.AddedDiagLinearOperator(covariance, noise))
            if isinstance(total, AdasapLinearOperator):
                return type(prior)(prior.mean, total, interleaved=prior._interleaved)
        elif prior._interleaved:
            try:
                if observations(total := ops.SumLinearOperator(to_kernel_operator(covariance, scope), noise)):
                    return type(prior)(prior.mean, total)
            except SingularNoise as reason:
                if scope.quiet:
                    raise  # We are only reading the model, and need the reason rather than the matrix.
                warn_of_stock(scope, covariance.shape[-1], reason)
            except Unsupported:
                pass  # The model's own check gives the reason.
    return original(self, prior, *args, **kwargs)


def _evaluate_kernel(original: Callable, self: LazyEvaluatedKernelTensor) -> LinearOperator:
    """Warn before stock code forms a large kernel matrix. All of them are formed by this method."""
    if (scope := current_scope()) is not None and not memoize._is_in_cache_ignore_all_args(
        self, "kernel_eval"
    ):
        kernel = self.kernel
        has_keops = any(isinstance(part, keops.keops_kernel.KeOpsKernel) for part in kernel.modules())
        if not (is_structured(kernel) or is_low_rank(kernel) or has_keops):
            warn_of_dense(scope, self.matrix_shape, "kernel matrix")
    return original(self)


def _prior_samples(original: Callable, self: LinearOperator, num_samples: int) -> Tensor:
    """A large kernel matrix with no noise becomes an operator of ours, which draws from random features."""
    scope = serving_scope(self.shape[-1])
    if scope is not None and as_lazy_kernel(self) is not None:
        with suppress(Unsupported):
            self = to_kernel_operator(self, scope)
    return original(self, num_samples)
