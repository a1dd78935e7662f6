"""Patches of GPyTorch's models and marginal likelihoods. `_predict` is where `model(test_x)` enters."""

from collections.abc import Callable
from functools import partial

import gpytorch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor
from torch.distributions import Distribution

from ..context._dense_warnings import warn_of_stock
from ..support._active import suspended
from ..support._checks import Unsupported
from ._routing import (
    check_trainable,
    first_keywords,
    predict,
    predicting_scope,
    serving_scope,
    strategy_for,
)
from ._strategy import FantasyStrategy


def _marginal_likelihood(
    original: Callable, self: MarginalLogLikelihood, prior: Distribution, *args: object, **kwargs: object
) -> Tensor:
    """Warn if a large model is about to train on stock code. `log_prob` does the work either way."""
    if isinstance(prior, MultivariateNormal) and (scope := serving_scope(prior.loc.shape[-1])) is not None:
        try:
            check_trainable(self, prior)
        except Unsupported as reason:
            warn_of_stock(scope, prior.loc.shape[-1], reason)
    return original(self, prior, *args, **kwargs)


def _predict(original: Callable, self: ExactGP, *args: Tensor, **kwargs: object) -> MultivariateNormal:
    """Take over the whole prediction. A prediction strategy alone would be too late: stock code forms the
    test and cross covariances before it asks one.

    Calls in training or prior mode make no prediction, and go to the original.
    """
    has_data = self.train_inputs is not None and self.train_targets is not None
    if self.training or not has_data or gpytorch.settings.prior_mode.on():
        return original(self, *args, **kwargs)
    inputs = [x.unsqueeze(-1) if x.dim() == 1 else x for x in args]
    return predict(self, inputs, kwargs, partial(original, self))


def _fantasise(original: Callable, self: ExactGP, *args: object, **kwargs: object) -> ExactGP:
    """Bring the strategy up to date first, since `get_fantasy_model` builds on it.

    Ours hands the new model its solves. Stock code's updates dense roots, with the context suspended.
    """
    current = self.prediction_strategy
    if isinstance(current, FantasyStrategy) and predicting_scope(self) is not None:
        return original(self, *args, **kwargs)  # It checks the new model against its parent at each call.
    keywords = first_keywords(self, {})
    if current is not None and strategy_for(self, keywords) is None:
        if self.prediction_strategy is None:  # It was ours, and stock code needs caches of its own.
            self(*(x[..., :1, :] for x in self.train_inputs), **keywords)
        with suspended():
            return original(self, *args, **kwargs)
    return original(self, *args, **kwargs)


def _stay_stock(original: Callable, self: ApproximateGP, *args: object, **kwargs: object) -> Distribution:
    """Suspend the context in variational models, which add jitter to a kernel matrix only to factorise it."""
    with suspended():
        return original(self, *args, **kwargs)
