"""Stands in for GPyTorch's prediction strategy: it keeps a model's posterior, and makes its predictions."""

import warnings
from collections.abc import Sequence
from typing import Any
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
from ..posterior._component import component_at
from ..posterior._solved import Solved
from ..support._checks import Unsupported
from ..support._devices import narrowed, workable
from ..support._guards import guarded
from ..support._shapes import broadcast
from ..system._kernel_operator import KernelOperator
from ._fantasies import rows_after
from ._loaded import Loaded
from ._noise import mixed
from ._problem import PriorRows, TrainingProblem
from ._shortcut import Shortcut
from ._stand_in import Origin, StandIn, same_keywords
from ._tables import copied

# Outlives `set_train_data`, which drops the strategy, and is not copied or pickled with the model.
_last_solved: WeakKeyDictionary[ExactGP, list[Solved]] = WeakKeyDictionary()
_NO_COMPONENT = (
    "With these keywords, `forward` gives a kernel that is no additive part of the one at the model's first "
    "prediction. As in stock GPyTorch, the weights are still those of that first kernel, so the result is no "
    "posterior of either. Call `model.train().eval()` first, to solve again with these keywords."
)


def hand_over(model: ExactGP, solves: list[Solved]) -> None:
    """Give a warm start to the model's next solves."""
    _last_solved[model] = solves


def last_solves(model: ExactGP) -> Sequence[Solved | None]:
    return _last_solved.get(model) or (None,)


class PredictionStrategy(StandIn):
    """Sits in `model.prediction_strategy` for as long as the model's training problem stays the same."""

    def __init__(
        self,
        model: ExactGP,
        problem: TrainingProblem,
        scope: Scope,
        origin: Origin,
        twin: BatchPosterior | None = None,
        loaded: Loaded | None = None,
    ) -> None:
        self.problem, self.loaded, self._context = problem, loaded, scope
        self._shortcut: Shortcut | None = None
        data, solves = problem.frozen_data(), None
        if loaded is not None:
            data, solves, scope = loaded.data, loaded.copied_solves(), loaded.within(scope)
        super().__init__(
            scope, origin, model.train_inputs, problem.prior, model.train_targets, model.likelihood
        )
        self.posterior = BatchPosterior(data, scope, last_solves(model), problem.attached, twin, solves)
        if loaded is not None and (data.x.dtype, problem.x.dtype) == (torch.float64, torch.float32):
            self.posterior.check_narrowing()

    def _within(self, scope: Scope) -> Scope:
        return scope if self.loaded is None else self.loaded.within(scope)

    def has_solves_for(self, scope: Scope) -> bool:
        if scope is self._context:
            return True
        return self.scope.options.shaping("all solves") == self._within(scope).options.shaping("all solves")

    def under(self, scope: Scope) -> "PredictionStrategy":
        """The same solves in another context, for which it `has_solves_for`."""
        if scope is self._context:
            return self
        other, own = object.__new__(PredictionStrategy), self._within(scope)
        vars(other).update(vars(self), scope=own, _context=scope, posterior=self.posterior.under(own))
        return other

    def expect_repeats(self, model: ExactGP) -> None:
        """Hear that the model has been read again, and found unchanged."""
        is_stale = self._shortcut is None or self._shortcut.is_outdated(model)
        if is_stale and Shortcut.suits(model, self.problem):
            self._shortcut = Shortcut(model, self.problem, self.scope)

    @guarded
    def repeat(
        self, model: ExactGP, inputs: list[Tensor], scope: Scope, kwargs: dict[str, object]
    ) -> MultivariateNormal | None:
        """As `predict`, if a shortcut can tell that we are up to date."""
        if self._shortcut is None or self.wants_all_gradients() or not self.has_solves_for(scope):
            return None
        if not same_keywords(kwargs, self.origin.keywords):
            return None
        if (rows := self._shortcut.at(model, inputs, scope)) is None:
            return None
        vars(model)["prediction_strategy"] = current = self.under(scope)
        return current._at(model, rows)

    @property
    def mean_cache(self) -> Tensor:
        """GPyTorch's name for the mean's weights. A row that is masked has NaN."""
        if self.wants_all_gradients():
            return self.__getattr__("mean_cache")
        weights = narrowed(self.posterior.by_element(self.posterior.mean_weights()), self.problem.x)
        if self.problem.mixing is not None:
            return mixed(self.problem.mixing.mT, weights)
        every_row = weights.new_full((*weights.shape[:-1], self.train_prior_dist.loc.shape[-1]), torch.nan)
        every_row[..., self.problem.seen] = weights
        return every_row

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> "FantasyStrategy":
        """GPyTorch calls this for the strategy of the model that `get_fantasy_model` returns."""
        return FantasyStrategy(self, self, *args, **kwargs)

    @guarded
    def predict(self, model: ExactGP, inputs: list[Tensor], kwargs: dict[str, object]) -> MultivariateNormal:
        """The posterior at the inputs: its mean is computed now, and its covariance is lazy."""
        if self.wants_all_gradients() and not self.problem.attached:
            problem = TrainingProblem(model, self.scope, self.origin.keywords, attached=True)
            attached = PredictionStrategy(model, problem, self.scope, self.origin, self.posterior)
            return attached.predict(model, inputs, kwargs)
        try:
            rows = self.problem.with_keywords(kwargs).at(model, inputs, self.scope)
        except Unsupported:
            if same_keywords(kwargs, self.origin.keywords):
                raise
            return self._predict_component(model, inputs, kwargs)
        return self._at(model, rows)

    def _at(self, model: ExactGP, rows: PriorRows) -> MultivariateNormal:
        update = self.posterior.mean_update(rows.x, rows.hyperparameters, _announces_variances(model))
        hand_over(model, self.posterior.solves())
        batch = broadcast(update.shape, rows.mean.shape)[:-1]
        return prediction_from(
            self.problem.prior, rows, update, self.posterior.covariance(rows.x.expand(*batch, -1, -1))
        )

    def _predict_component(
        self, model: ExactGP, inputs: list[Tensor], kwargs: dict[str, object]
    ) -> MultivariateNormal:
        """These keywords change the kernel. As in stock code, that reaches the test points' entries alone."""
        train, rows = self.problem.with_keywords(kwargs).component(model, inputs, self.scope)
        if not self.problem.contains(train):
            warnings.warn(_NO_COMPONENT, UserWarning, stacklevel=2)
        tensors = copied(rows.x), copied(train.x), rows.hyperparameters
        cross = KernelOperator(*tensors, function=rows.function, scope=self.scope)
        return prediction_from(self.problem.prior, rows, *component_at(self.posterior, cross))

    @guarded
    @torch.no_grad()
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each training row's mean and noisy variance given the others, as float64 (*batch, n, 1)."""
        prior = self.problem.prior
        if prior.event_shape != self.problem.targets.shape[-1:]:
            raise Unsupported("leave-one-out needs one target for each row")
        update, variance = self.posterior.leave_one_out()
        return (workable(prior.loc) + update)[..., None], variance[..., None]


class FantasyStrategy(StandIn):
    """Sits in a model from `get_fantasy_model`. Its `parent` is the last of its ancestors that has solves."""

    def __init__(
        self,
        parent: PredictionStrategy,
        previous: StandIn,
        new_inputs: list[Tensor],
        new_targets: Tensor,
        inputs: list[Tensor],
        targets: Tensor,
        prior: MultivariateNormal,
        **kwargs: object,
    ) -> None:
        """From `new_inputs` on, the arguments are GPyTorch's. It repeats `inputs` for each fantasy later."""
        is_moved = previous.origin.has_moving_rows or any(x.requires_grad for x in new_inputs)
        origin = Origin(previous.origin.keywords, is_moved)
        likelihood = previous.likelihood.get_fantasy_likelihood(**kwargs)
        super().__init__(parent.scope, origin, inputs, prior, targets, likelihood)
        self.parent = parent

    def hand_to(self, model: ExactGP) -> None:
        """Give a warm start to the model's own solves."""
        hand_over(model, self.parent.posterior.solves())

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> "FantasyStrategy":
        return FantasyStrategy(self.parent, self, *args, **kwargs)

    @guarded
    def predict(
        self, model: ExactGP, inputs: list[Tensor], scope: Scope, kwargs: dict[str, object]
    ) -> MultivariateNormal | None:
        """The posterior as a bordered update of the parent's, or None if the model needs its own solves."""
        problem = self.parent.problem
        if not self.parent.has_solves_for(scope) or kwargs or self.origin.keywords:
            return None
        with torch.set_grad_enabled(self.wants_all_gradients()):
            added = rows_after(problem, model, self.train_inputs, scope)
        if added is None:
            return None
        self.parent, self.scope = self.parent.under(scope), scope
        rows = problem.at(model, inputs, scope, extended=True)
        bordered = BorderedPosterior(self.parent.posterior, problem.hyperparameters, added)
        return prediction_from(problem.prior, rows, *bordered.at(rows.x))


def _announces_variances(model: ExactGP) -> bool:
    """`fast_pred_var` says that variances will be read. But BoTorch sets it for every posterior."""
    is_asked = gpytorch.settings.fast_pred_var.on() and gpytorch.settings.skip_posterior_variances.off()
    return is_asked and not any(kind.__module__.startswith("botorch.") for kind in type(model).__mro__)


def prediction_from(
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
