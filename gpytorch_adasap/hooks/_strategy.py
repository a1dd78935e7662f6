"""Stands in for GPyTorch's prediction strategy: it keeps a model's posterior, and makes its predictions."""

from weakref import WeakKeyDictionary

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator, ZeroLinearOperator
from torch import Tensor

from .._precision import guarded
from ..context._scope import Scope
from ..posterior._batch import BatchPosterior
from ..posterior._warm_start import SavedSolves
from ._problem import TrainingProblem

# Outlives `set_train_data`, which drops the strategy, and is not copied or pickled with the model.
_last_solved: WeakKeyDictionary[ExactGP, list[SavedSolves]] = WeakKeyDictionary()


class _LeftOutOfCopies:
    """A copied or saved model holds nothing of ours, and so opens in any release, or without us."""

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


class PredictionStrategy(_LeftOutOfCopies):
    """Sits in `model.prediction_strategy` for as long as the model's training problem stays the same."""

    def __init__(self, model: ExactGP, problem: TrainingProblem, scope: Scope) -> None:
        self.scope, self.problem = scope, problem
        self.train_prior_dist = problem.prior  # GPyTorch reads this from any strategy.
        earlier = _last_solved.get(model) or (None,)
        self.posterior = BatchPosterior(problem.frozen_data(), scope, earlier, problem.attached)

    def serves(self, problem: TrainingProblem, scope: Scope) -> bool:
        """Whether our solves answer this problem too. If so, take over its keywords."""
        if self.scope.options != scope.options or not self.problem.same_as(problem):
            return False
        self.problem.kwargs = problem.kwargs  # They may matter to the test rows alone.
        return True

    def report_to(self, scope: Scope) -> None:
        """Move to a later context that has the same options."""
        self.scope = scope
        for part in self.posterior.parts:
            part.system.scope = scope

    def get_fantasy_strategy(self, *args: object, **kwargs: object) -> "FantasyWarmStart":
        """GPyTorch calls this for the strategy of the model that `get_fantasy_model` returns."""
        return FantasyWarmStart(self.posterior.solves())

    @guarded
    def predict(self, model: ExactGP, inputs: list[Tensor]) -> MultivariateNormal:
        """The posterior at the inputs: its mean is computed now, and its covariance is lazy."""
        wants_gradients = gpytorch.settings.detach_test_caches.off() and torch.is_grad_enabled()
        if wants_gradients and not self.problem.attached:
            attached = PredictionStrategy(
                model, TrainingProblem(model, self.scope, self.problem.kwargs, attached=True), self.scope
            )
            attached.posterior.reuse_solves(self.posterior)
            return attached.predict(model, inputs)
        rows = self.problem.at(model, inputs, self.scope)
        x, prior = rows.x, self.problem.prior
        mean = rows.mean + self.posterior.mean_update(x, rows.hyperparameters)
        mean = mean.to(torch.promote_types(x.dtype, rows.mean.dtype))
        _last_solved[model] = self.posterior.solves()
        batch, tasks = mean.shape[:-1], prior.event_shape[1:]
        if gpytorch.settings.skip_posterior_variances.on():
            covariance = ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=x.dtype, device=x.device)
        else:
            covariance = self.posterior.covariance(x.expand(*batch, -1, -1))
            if rows.nugget is not None:
                covariance = covariance + DiagLinearOperator(rows.nugget.clone())
        return type(prior)(mean.view(*batch, mean.shape[-1] // tasks.numel(), *tasks), covariance)


class FantasyWarmStart(_LeftOutOfCopies):
    """Stands in for a fantasy model's strategy until its first prediction, and holds its parent's solves."""

    def __init__(self, solved: list[SavedSolves]) -> None:
        self._solved, self.train_prior_dist = solved, None

    def hand_to(self, model: ExactGP) -> None:
        _last_solved[model] = self._solved

    def get_fantasy_strategy(self, *args: object, **kwargs: object) -> "FantasyWarmStart":
        return self
