"""Our side of `LeaveOneOutPseudoLikelihood`, whose stock code inverts the dense matrix."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from torch import Tensor

from ..context._dense_warnings import warn_of_stock
from ..context._scope import Scope
from ..kernels._function import KernelFunction
from ..posterior._batch import BatchPosterior, TrainingData
from ..support._autograd import Gradients, backward_pass, pull_back
from ..support._checks import Unsupported
from ..support._devices import narrowed, widened
from ..support._guards import guarded
from ..system._kernel_operator import KernelOperator
from ._problem import with_noise
from ._routing import check_trainable, serving_scope
from ._strategy import last_solves

_NO_GRADIENT = (
    "the gradient of leave-one-out needs the whole inverse. Train with `ExactMarginalLogLikelihood`"
)


def _score(
    original: Callable,
    self: LeaveOneOutPseudoLikelihood,
    prior: MultivariateNormal,
    target: Tensor,
    *params: object,
) -> Tensor:
    """An estimate from the mean's solve and local variances. A loop that has taken a gradient stays stock."""
    size = prior.loc.shape[-1]
    if (scope := serving_scope(size)) is not None and not (
        torch.is_grad_enabled() and size in scope.shared.stock_sizes
    ):
        try:
            check_trainable(self, prior)
            if len(prior.event_shape) > 1 or target.shape != prior.loc.shape or not target.isfinite().all():
                raise Unsupported("leave-one-out needs one target for each row")
            total = narrowed(_estimated(self, prior, target, scope, params), prior.loc)
            return self._add_other_terms(total.clone(), params) / size - math.log(2 * math.pi) / 2
        except Unsupported as reason:
            warn_of_stock(scope, size, reason)
    return original(self, prior, target, *params)


def _total(errors: Tensor, variances: Tensor) -> Tensor:
    return -(variances.log() + errors.square() / variances).sum(-1) / 2


@guarded
def _estimated(
    mll: LeaveOneOutPseudoLikelihood, prior: MultivariateNormal, target: Tensor, scope: Scope, params: tuple
) -> Tensor:
    operator = with_noise(mll.likelihood, prior, scope, *params).operator
    kernel = operator._kernel
    tensors = kernel.x1, kernel.hyperparameters, operator._noise_variances, target - prior.loc
    with torch.no_grad():
        x, hyperparameters, noise, targets = (tensor.detach() for tensor in tensors)
        data = TrainingData(
            kernel.function, x, hyperparameters, noise, targets, target.abs().maximum(prior.loc.abs())
        )
        update, variances = BatchPosterior(data, scope, last_solves(mll.model), False).leave_one_out()
    return _DenseGradient.apply(
        kernel.function, scope, _total(widened(targets) - update, variances), *tensors
    )


class _DenseGradient(torch.autograd.Function):
    """A score is most often only read, so the dense matrix waits until its gradient is really asked for."""

    @staticmethod
    def forward(ctx: Any, function: KernelFunction, scope: Scope, total: Tensor, *tensors: Tensor) -> Tensor:
        ctx.function, ctx.scope = function, scope
        ctx.save_for_backward(*tensors)
        return total.clone()

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        def exact(*tensors: Tensor) -> Tensor:
            x, hyperparameters, noise, targets = map(widened, tensors)
            matrix = KernelOperator(x, x, hyperparameters, function=ctx.function, scope=ctx.scope).to_dense()
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(matrix + noise.diag_embed()))
            variances = 1 / inverse.diagonal(dim1=-1, dim2=-2)
            return _total((inverse @ targets[..., None])[..., 0] * variances, variances)

        warn_of_stock(ctx.scope, ctx.saved_tensors[0].shape[-2], Unsupported(_NO_GRADIENT))
        return None, None, None, *pull_back(exact, cotangent, ctx.saved_tensors, ctx.needs_input_grad[3:])
