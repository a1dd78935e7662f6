"""Noise that is more than a given diagonal: correlated between tasks, or predicted by another model."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import HeteroskedasticNoise
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator import operators as ops
from torch import Tensor

from ..context._options import Options
from ..context._scope import Scope, current_scope
from ..operator import AdasapLinearOperator
from ..posterior._structure import task_noise_of
from ..support._active import activated
from ..support._checks import Unsupported
from ..support._devices import narrowed, widened
from ..support._guards import guarded, precise_product
from ..system._kernel_operator import KernelOperator

_SMALL_MODEL_TOLERANCE = 1e-7  # Its solves cost little, and its noise should not depend on their rounding.


class SingularNoise(Unsupported):
    """No mixing of the tasks makes their noise independent."""


class Observations(NamedTuple):
    """The covariance of the training rows, with each input's tasks mixed until their noise is independent.

    Each task is less the part of its noise that the earlier tasks predict, which keeps the density as it is.
    """

    operator: AdasapLinearOperator
    x: Tensor  # The kernel's rows before mixing.
    mixing: Tensor | None

    def mixed(self, values: Tensor) -> Tensor:
        """From a value for each row as the model has them, to one for each row of the operator."""
        return mixed(self.mixing, values)


def mixed(mixing: Tensor | None, values: Tensor) -> Tensor:
    if mixing is None:
        return values
    table = values.unflatten(-1, (-1, mixing.shape[-1]))
    return precise_product(table, mixing.mT.to(table)).flatten(-2)


@guarded
def observations(covariance: LinearOperator, is_held: bool = False) -> Observations | None:
    """Or None if it is not a kernel matrix of ours plus noise. It may raise `SingularNoise`.

    If the mixing `is_held`, the noise's gradient passes it by. A likelihood needs that: through the mixing,
    it would be a small difference of large terms, which are estimates.
    """
    if isinstance(covariance, AdasapLinearOperator):
        return Observations(covariance, covariance._kernel.x1, None)
    kernel, *others = covariance.linear_ops if type(covariance) is ops.SumLinearOperator else [None]
    if not isinstance(kernel, KernelOperator) or len(others) != 1:
        return None
    if (noise := task_noise_of(others[0])) is None or (tasks := noise.shape[-1]) != kernel.function.tasks:
        return None
    noise = widened(noise)
    root, failed = torch.linalg.cholesky_ex(noise.detach() if is_held else noise)
    deviations, inputs = root.diagonal(dim1=-1, dim2=-2), kernel.shape[-1] // tasks
    rounding = tasks * torch.finfo(kernel.dtype).eps * noise.diagonal(dim1=-1, dim2=-2)
    if failed.any() or (deviations.square() < rounding).any():
        raise SingularNoise("its task noise is singular. Give the likelihood a global noise, or a larger one")
    mixing = torch.linalg.solve_triangular(root, deviations.diag_embed(), upper=False, left=False)
    noise, mixing = mixing @ noise @ mixing.mT, narrowed(mixing, kernel)
    variances = noise.diagonal(dim1=-1, dim2=-2)
    x = torch.cat([kernel.x1[..., :-tasks], mixing.tile(inputs, 1).expand(*kernel.shape[:-1], -1)], dim=-1)
    diagonal = ops.DiagLinearOperator(narrowed(variances, kernel).tile(inputs))
    operator = AdasapLinearOperator(kernel._with(x, x, kernel.hyperparameters), diagonal)
    operator._coupling = noise - variances.diag_embed() if is_held else None
    return Observations(operator, kernel.x1, mixing)


def _multitask_log_prob(original: Callable, self: MultitaskMultivariateNormal, value: Tensor) -> Tensor:
    """With correlated noise, this is the density of the mixed tasks."""
    covariance = getattr(self, "_covar", None)
    is_sum = type(covariance) is ops.SumLinearOperator and self._interleaved
    if is_sum and value.shape[-2:] == self.event_shape:
        with suppress(SingularNoise):
            if (own := observations(covariance, True)) is not None:
                offsets = own.mixed(value.flatten(-2) - self.loc)
                return MultivariateNormal(torch.zeros_like(self.loc), own.operator).log_prob(offsets)
    return original(self, value)


def _predicted_noise(
    original: Callable, self: HeteroskedasticNoise, *params: object, **kwargs: object
) -> object:
    """Serve the noise's model at any size. Stock code would form its covariance at all the rows."""
    scope, model = current_scope(), self.noise_model
    inputs = params[0] if params and isinstance(params[0], list | tuple) else params
    if scope is None or not (isinstance(model, ExactGP) and model.train_inputs and inputs):
        return original(self, *params, **kwargs)
    if not isinstance(x := inputs[0], Tensor) or x.shape[-min(2, x.dim())] < scope.options.min_size:
        return original(self, *params, **kwargs)
    is_small = model.train_inputs[0].shape[-2] < Options().min_size
    tolerance = min(scope.options.tolerance, _SMALL_MODEL_TOLERANCE) if is_small else None
    with activated(Scope(scope.options.overridden_by(Options(min_size=0, tolerance=tolerance)), scope)):
        return original(self, *params, **kwargs)
