"""Installs every patch of BoTorch, and holds those of models, posteriors and fits, each with its reason."""

import functools
from collections.abc import Callable
from contextlib import nullcontext

import botorch.fit
import torch
from botorch import cross_validation
from botorch.acquisition import utils as acquisition_utils
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors import gpytorch as gpytorch_posteriors
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.pathwise import MatheronPath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.sampling import manual_seed
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from ..context._dense_warnings import warn_of_stock
from ..context._scope import current_scope
from ..hooks._routing import serving_scope, strategy_for, training_size
from ..posterior._scalarised import ScalarisedCovariance
from ..posterior._structure import posterior_of, unscaled
from ..support._active import suspended
from ..support._checks import Unsupported
from ..support._copying import frozen_copy
from ..support._devices import narrowed
from ..support._patching import Patch, hooked, patch
from ._baselines import BASELINE_PATCHES
from ._fitting import fit_to_resolution
from ._matheron import PosteriorPaths
from ._stock_samplers import SAMPLER_PATCHES, default_sampler


def _is_large(model: Model) -> bool:
    """Whether the model, or one in a list of them, has enough rows for the current context to serve."""
    if isinstance(model, ModelList):
        return any(map(_is_large, model.models))
    return (
        isinstance(model, ExactGP)
        and bool(model.train_inputs)
        and serving_scope(training_size(model)) is not None
    )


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


def _draw_paths(
    original: Callable, model: ExactGP, *, sample_shape: torch.Size, **methods: object
) -> MatheronPath:
    """Stock `draw_matheron_paths` factorises the training matrix, and holds features for all its rows."""
    if model.train_inputs and (scope := serving_scope(size := training_size(model))) is not None:
        stock = methods == {"prior_sampler": draw_kernel_feature_paths, "update_strategy": gaussian_update}
        try:
            if not stock or is_ensemble(model):
                raise Unsupported("its paths are an ensemble's, or use a method of their own")
            private = frozen_copy(model, "it").eval().requires_grad_(False)
            # A model in training mode has no solves to share, and stays in that mode.
            if (strategy := strategy_for(private if model.training else model, {})) is not None:
                return PosteriorPaths(private, strategy, sample_shape)
        except Unsupported as reason:
            warn_of_stock(scope, size, reason)
    with suspended():
        return original(model, sample_shape=sample_shape, **methods)


def _fit(
    original: Callable, mll: MarginalLogLikelihood, *args: object, **kwargs: object
) -> MarginalLogLikelihood:
    """BoTorch's optimiser reports a failure when an estimated likelihood can resolve no further gain."""
    default = botorch.fit.fit_gpytorch_mll_scipy
    if _is_large(mll.model) and kwargs.get("optimizer", default) is default:
        kwargs["optimizer"] = fit_to_resolution
    return original(mll, *args, **kwargs)


@functools.cache
def install() -> None:
    own: list[Patch] = [
        (acquisition_utils, "_estimate_objective_lower_bound", _objective_floor),
        (cross_validation, "_compute_loo_predictions", _leave_one_out),
        (gpytorch_posteriors, "scalarize_posterior_gpytorch", _scalarise),
        (botorch.fit, "_fit_fallback", _fit),
    ]
    patch([*own, *SAMPLER_PATCHES, *BASELINE_PATCHES])
    for dispatcher, kind, hook in (
        (GetSampler, MultivariateNormal, default_sampler),
        (DrawMatheronPaths, ExactGP, _draw_paths),
    ):
        dispatcher.add((kind,), hooked(dispatcher.dispatch(kind), hook))
