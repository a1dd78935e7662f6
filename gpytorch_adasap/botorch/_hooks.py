"""Every patch of BoTorch and every registration with its dispatchers, each with its reason."""

import functools
from collections.abc import Callable

import botorch.fit
import torch
from botorch.acquisition import cached_cholesky
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors import gpytorch as gpytorch_posteriors
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.pathwise import MatheronPath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import BlockDiagLinearOperator

from .._active import suspended
from .._checks import Unsupported
from .._copying import frozen_copy
from .._patching import hooked, patch
from ..context._dense_warnings import warn_of_stock
from ..hooks._routing import serving_scope, strategy_for, training_size
from ..posterior._scalarised import ScalarisedCovariance
from ..posterior._structure import posterior_of, unscaled
from ._fitting import fit_to_resolution
from ._matheron import PosteriorPaths
from ._sampler import PathwiseSampler


def _is_large(model: Model) -> bool:
    """Whether the model, or one in a list of them, has enough rows for the current context to serve."""
    if isinstance(model, ModelList):
        return any(map(_is_large, model.models))
    return (
        isinstance(model, ExactGP)
        and bool(model.train_inputs)
        and serving_scope(training_size(model)) is not None
    )


def _get_sampler(
    original: Callable, posterior: GPyTorchPosterior, sample_shape: torch.Size, *, seed: int | None = None
) -> MCSampler:
    """BoTorch's default sampler uses base samples, which would cost solves at every step of an optimiser."""
    if (lazy := posterior_of(posterior.distribution)) is None:
        return original(posterior, sample_shape=sample_shape, seed=seed)
    return PathwiseSampler(sample_shape, lazy.scope.fresh_seed() if seed is None else seed)


def _supports_cache_root(original: Callable, model: Model) -> bool:
    """With `cache_root`, qLogNEI would factorise the baseline's covariance and expect base samples."""
    return not _is_large(model) and original(model)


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
    patch(
        [
            (cached_cholesky, "supports_cache_root", _supports_cache_root),
            (gpytorch_posteriors, "scalarize_posterior_gpytorch", _scalarise),
            (botorch.fit, "_fit_fallback", _fit),
        ]
    )
    for dispatcher, kind, hook in (
        (GetSampler, MultivariateNormal, _get_sampler),
        (DrawMatheronPaths, ExactGP, _draw_paths),
    ):
        dispatcher.add((kind,), hooked(dispatcher.dispatch(kind), hook))
