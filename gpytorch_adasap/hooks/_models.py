"""Patches of GPyTorch's models and marginal likelihoods. `_predict` is where `model(test_x)` enters."""

from collections.abc import Callable

import gpytorch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor
from torch.distributions import Distribution

from .._active import suspended
from .._checks import Unsupported
from .._patching import Patch
from ..context._dense_warnings import warn_of_stock
from ._routing import check_trainable, predict, serving_scope, strategy_for
from ._strategy import PredictionStrategy


def _marginal_likelihood(
    original: Callable, self: MarginalLogLikelihood, prior: Distribution, *args: object, **kwargs: object
) -> Tensor:
    """A model that trains on stock code should say so."""
    if isinstance(prior, MultivariateNormal) and (scope := serving_scope(prior.loc.shape[-1])) is not None:
        try:
            check_trainable(self, prior)
        except Unsupported as reason:
            warn_of_stock(scope, prior.loc.shape[-1], reason)
    return original(self, prior, *args, **kwargs)


def _predict(original: Callable, self: ExactGP, *args: Tensor, **kwargs: object) -> MultivariateNormal:
    """It evaluates the test-test and test-train covariances before it asks any prediction strategy."""
    has_data = self.train_inputs is not None and self.train_targets is not None
    if self.training or not has_data or gpytorch.settings.prior_mode.on():
        return original(self, *args, **kwargs)
    inputs = [x.unsqueeze(-1) if x.dim() == 1 else x for x in args]
    return predict(self, inputs, kwargs, lambda: original(self, *args, **kwargs))


def _fantasise(original: Callable, self: ExactGP, *args: object, **kwargs: object) -> ExactGP:
    """It updates dense roots, unless the strategy is ours."""
    current = self.prediction_strategy
    keywords = current.problem.kwargs if isinstance(current, PredictionStrategy) else {}
    if current is not None and strategy_for(self, keywords) is None:
        if self.prediction_strategy is None:  # It was ours, and stock code needs caches of its own.
            self(*(x[..., :1, :] for x in self.train_inputs), **keywords)
        with suspended():
            return original(self, *args, **kwargs)
    return original(self, *args, **kwargs)


def _stay_stock(original: Callable, self: ApproximateGP, *args: object, **kwargs: object) -> Distribution:
    """Variational models add jitter to kernel matrices that they go on to factorise."""
    with suspended():
        return original(self, *args, **kwargs)


MODEL_PATCHES: list[Patch] = [
    (gpytorch.mlls.ExactMarginalLogLikelihood, "forward", _marginal_likelihood),
    (gpytorch.mlls.LeaveOneOutPseudoLikelihood, "forward", _marginal_likelihood),
    (ExactGP, "__call__", _predict),
    (ExactGP, "get_fantasy_model", _fantasise),
    (ApproximateGP, "__call__", _stay_stock),
]
