"""Stands in for GPyTorch's prediction strategy: it keeps a model's posterior, and makes its predictions."""

from weakref import WeakKeyDictionary

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, ZeroLinearOperator
from torch import Tensor

from ..context._scope import Scope
from ..posterior._batch import BatchPosterior
from ..posterior._bordered import BorderedPosterior
from ..posterior._warm_start import SavedSolves
from ..support._checks import Unsupported
from ..support._devices import narrowed, workable
from ..support._guards import guarded
from ._fantasies import rows_after
from ._problem import PriorRows, TrainingProblem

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

    def get_fantasy_strategy(
        self, inputs: object, targets: Tensor, full_inputs: list[Tensor], *args: object, **kwargs: object
    ) -> "FantasyStrategy":
        """GPyTorch calls this for the strategy of the model that `get_fantasy_model` returns."""
        return FantasyStrategy(self, full_inputs)

    @guarded
    def predict(self, model: ExactGP, inputs: list[Tensor]) -> MultivariateNormal:
        """The posterior at the inputs: its mean is computed now, and its covariance is lazy."""
        if _wants_all_gradients() and not self.problem.attached:
            attached = PredictionStrategy(
                model, TrainingProblem(model, self.scope, self.problem.kwargs, attached=True), self.scope
            )
            attached.posterior.reuse_solves(self.posterior)
            return attached.predict(model, inputs)
        rows = self.problem.at(model, inputs, self.scope)
        update = self.posterior.mean_update(rows.x, rows.hyperparameters)
        _last_solved[model] = self.posterior.solves()
        batch = torch.broadcast_shapes(update.shape, rows.mean.shape)[:-1]
        return _prediction(
            self.problem.prior, rows, update, self.posterior.covariance(rows.x.expand(*batch, -1, -1))
        )

    @guarded
    @torch.no_grad()
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each training row's mean and noisy variance given the others, as float64 (*batch, n, 1)."""
        prior = self.problem.prior
        if prior.event_shape != self.problem.targets.shape[-1:]:
            raise Unsupported("leave-one-out needs one target for each row")
        if not self.posterior.parts[0].estimates_variances:
            raise Unsupported(
                "exact leave-one-out needs the whole inverse, and an estimate needs random features"
            )
        update, variance = self.posterior.leave_one_out()
        return (workable(prior.loc) + update)[..., None], variance[..., None]


class FantasyStrategy(_LeftOutOfCopies):
    """Sits in a model from `get_fantasy_model`, and holds the last of its ancestors that has solves."""

    def __init__(self, parent: PredictionStrategy, inputs: list[Tensor]) -> None:
        """`inputs` are the model's training inputs, before GPyTorch repeats them for each fantasy."""
        self.parent, self._inputs = parent, inputs
        self.train_prior_dist = parent.train_prior_dist

    def hand_to(self, model: ExactGP) -> None:
        """Give a warm start to the model's own solves."""
        _last_solved[model] = self.parent.posterior.solves()

    def get_fantasy_strategy(
        self, inputs: object, targets: Tensor, full_inputs: list[Tensor], *args: object, **kwargs: object
    ) -> "FantasyStrategy":
        return FantasyStrategy(self.parent, full_inputs)

    @guarded
    def predict(
        self, model: ExactGP, inputs: list[Tensor], scope: Scope, kwargs: dict[str, object]
    ) -> MultivariateNormal | None:
        """The posterior as a bordered update of the parent's, or None if the model needs its own solves."""
        problem, attached = self.parent.problem, _wants_all_gradients()
        if scope.options != self.parent.scope.options or kwargs or problem.kwargs:
            return None
        with torch.set_grad_enabled(attached):
            added = rows_after(problem, model, self._inputs, scope)
        if added is None:
            return None
        self.parent.report_to(scope)
        rows = problem.at(model, inputs, scope, extended=True)
        bordered = BorderedPosterior(self.parent.posterior, problem.hyperparameters, added)
        return _prediction(problem.prior, rows, *bordered.at(rows.x))


def _wants_all_gradients() -> bool:
    """Whether a prediction should have gradients in the training data too."""
    return gpytorch.settings.detach_test_caches.off() and torch.is_grad_enabled()


def _prediction(
    prior: MultivariateNormal, rows: PriorRows, update: Tensor, covariance: LinearOperator
) -> MultivariateNormal:
    """A distribution of the training `prior`'s type, from the prior at test rows and what the data adds."""
    x, tasks = rows.x, prior.event_shape[1:]
    mean = narrowed(workable(rows.mean) + update, x, torch.promote_types(x.dtype, rows.mean.dtype))
    if gpytorch.settings.skip_posterior_variances.on():
        covariance = ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=x.dtype, device=x.device)
    elif rows.nugget is not None:
        covariance = covariance + DiagLinearOperator(rows.nugget.clone())
    return type(prior)(mean.reshape(*mean.shape[:-1], mean.shape[-1] // tasks.numel(), *tasks), covariance)
