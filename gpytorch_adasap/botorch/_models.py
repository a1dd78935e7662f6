"""Patches of what BoTorch computes from a model or its posterior, each with its reason."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from botorch import cross_validation
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model, ModelList
from botorch.models.multitask import KroneckerMultiTaskGP
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.posteriors import gpytorch as gpytorch_posteriors
from botorch.utils.sampling import manual_seed
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from ..context._dense_warnings import warn_of_stock
from ..context._scope import current_scope
from ..hooks._routing import predicting_scope, strategy_for, training_size
from ..posterior._scalarised import ScalarisedCovariance
from ..posterior._structure import posterior_of, unscaled
from ..support._active import suspended
from ..support._checks import Unsupported
from ..support._copying import frozen_copy
from ..support._devices import narrowed


def _is_large(model: Model) -> bool:
    """Whether the model, or one in a list of them, has enough rows for the current context to serve."""
    if isinstance(model, ModelList):
        return any(map(_is_large, model.models))
    return isinstance(model, ExactGP) and bool(model.train_inputs) and predicting_scope(model) is not None


def _objective_floor(original: Callable, model: Model, *args: object, **kwargs: object) -> Tensor:
    """Stock code bounds an objective at new random points each time, so that the same X changes its value."""
    with manual_seed(0) if _is_large(model) else nullcontext():
        return original(model, *args, **kwargs)


def _leave_one_out(original: Callable, model: Model, observation_noise: bool = True) -> tuple[Tensor, ...]:
    """The means, variances and targets behind `loo_cv`. Stock code inverts the dense matrix."""
    if not isinstance(model, ExactGP) or not _is_large(model):
        return original(model, observation_noise)
    try:
        # A model in training mode has no solves to share, and stays in that mode.
        strategy = strategy_for(frozen_copy(model, "it").eval() if model.training else model, {})
        if strategy is not None:
            mean, variance = strategy.leave_one_out()
            targets = model.train_targets
            if not observation_noise:
                variance = variance if variance.device == targets.device else narrowed(variance, targets)
                variance = cross_validation._subtract_observation_noise(model, variance).detach()
            return narrowed(mean, targets), narrowed(variance, targets), targets
    except Unsupported as reason:
        if (scope := current_scope()) is not None:
            warn_of_stock(scope, training_size(model), reason)
    with suspended():
        return original(model, observation_noise)


def _kronecker_posterior(
    original: Callable,
    self: KroneckerMultiTaskGP,
    X: Tensor,
    output_indices: list[int] | None = None,
    observation_noise: bool | Tensor = False,
    posterior_transform: PosteriorTransform | None = None,
) -> Posterior:
    """The model's plain prediction. Stock code takes the eigenvectors of the dense kernel matrix."""
    if posterior_transform is not None or not _is_large(self) or strategy_for(self.eval(), {}) is None:
        with suspended():
            return original(self, X, output_indices, observation_noise, posterior_transform)
    distribution = self(X := self.transform_inputs(X))
    posterior = GPyTorchPosterior(self.likelihood(distribution) if observation_noise else distribution)
    transform = getattr(self, "outcome_transform", None)
    return posterior if transform is None else transform.untransform_posterior(posterior, X=X)


def _scalarise(
    original: Callable, posterior: GPyTorchPosterior, weights: torch.Tensor, offset: float = 0.0
) -> tuple[torch.Tensor, torch.Tensor | LinearOperator]:
    """Stock code would form the dense covariance of all outputs to take their weighted sum."""
    distribution = posterior.distribution
    if posterior_of(distribution) is None or posterior.mean.shape[-1] == 1:
        return original(posterior, weights, offset)
    gpytorch_posteriors._validate_scalarize_inputs(weights=weights, m=posterior.mean.shape[-1])
    joint, interleaved = distribution.lazy_covariance_matrix, distribution._interleaved
    independent = not interleaved and isinstance(unscaled(joint)[1], BlockDiagLinearOperator)
    batched = weights.expand(*joint.batch_shape, -1)
    covariance = ScalarisedCovariance(joint, batched, interleaved=interleaved, independent=independent)
    return offset + posterior.mean @ weights, covariance
