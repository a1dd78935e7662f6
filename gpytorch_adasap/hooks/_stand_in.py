"""What our prediction strategies have in common with GPyTorch's: its attributes, and its first keywords."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from torch import Tensor

from ..context._scope import Scope
from ._problem import at_any_size


class Origin(NamedTuple):
    """What a model's strategies hand on to one another, until GPyTorch drops its caches."""

    # Those of the first prediction. As in stock code, they define the training matrix for all later ones.
    keywords: dict[str, object]
    has_moving_rows: bool = False  # Whether it has fantasised rows whose inputs want a gradient.


def same_keywords(a: dict[str, object], b: dict[str, object]) -> bool:
    def same(one: object, other: object) -> bool:
        return one is other or (isinstance(one, int | float | str) and repr(one) == repr(other))

    return a.keys() == b.keys() and all(same(a[name], b[name]) for name in a)


class StandIn:
    """Programs read a strategy's attributes. Those that we lack come from stock code, on our operator."""

    def __init__(
        self,
        scope: Scope,
        origin: Origin,
        inputs: Sequence[Tensor],
        prior: MultivariateNormal,
        targets: Tensor,
        likelihood: Likelihood,
    ) -> None:
        self.scope, self.origin, self._targets = scope, origin, targets
        self.train_inputs, self.train_prior_dist, self.likelihood = list(inputs), prior, likelihood

    def wants_all_gradients(self) -> bool:
        """Whether a prediction should have gradients in the training data too."""
        is_asked = gpytorch.settings.detach_test_caches.off() or self.origin.has_moving_rows
        return is_asked and torch.is_grad_enabled()

    @cached_property
    def _stock(self) -> DefaultPredictionStrategy:
        return DefaultPredictionStrategy(
            self.train_inputs, self.train_prior_dist, self._targets, self.likelihood
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        with at_any_size(self.scope, quiet=False):
            return getattr(self._stock, name)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A copied or saved model holds nothing of ours, and so opens in any release, or without us."""
        return type(None), ()
