"""Decides whether a model is ours to serve, and says so once when it is not."""

import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from weakref import WeakKeyDictionary

import gpytorch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from torch import Tensor

from ..context._dense_warnings import warn_of_stock
from ..context._scope import Scope, current_scope
from ..kernels._describe import describe, is_structured
from ..operator import AdasapLinearOperator
from ..support._active import suspended
from ..support._checks import Structured, Unsupported
from ..support._guards import TRANSFORM_REMEDY, guarded, is_transformed, uncompiled
from ._loaded import loaded_for
from ._problem import TrainingProblem
from ._stand_in import Origin, StandIn, same_keywords
from ._strategy import FantasyStrategy, PredictionStrategy

# A strategy of another type belongs to a structured kernel or to the user, and stays.
_REPLACEABLE = (type(None), PredictionStrategy, FantasyStrategy, DefaultPredictionStrategy)
# The methods of `ExactGP` that a model overrides to get a posterior other than the usual one.
_POSTERIOR_FORMULA = ("_get_test_prior_mean_and_covariances", "_get_train_prior_distribution")
_ANY_SIZE = "_adasap_serves_any_size"
# Stock strategies of models that were turned down, and why, since finding out may cost a dense matrix.
_declined: WeakKeyDictionary[DefaultPredictionStrategy, str] = WeakKeyDictionary()
# Threads that share a model take turns to bring its strategy up to date.
_locks: WeakKeyDictionary[ExactGP, threading.RLock] = WeakKeyDictionary()


def serving_scope(size: int) -> Scope | None:
    """The active context, if it serves matrices of this size."""
    scope = current_scope()
    return scope if scope is not None and size >= max(1, scope.options.min_size) else None


def serve_at_any_size(model: ExactGP) -> None:
    """Tuned hyperparameters often make a matrix that stock code's conjugate gradients and float32 get wrong.

    The mark is a plain attribute, so that copies and pickles keep it.
    """
    vars(model)[_ANY_SIZE] = True


def predicting_scope(model: ExactGP) -> Scope | None:
    """The active context, if it serves the predictions of a model of this size."""
    scope, size = current_scope(), training_size(model)
    if scope is not None and size and _ANY_SIZE in vars(model) and not scope.options.is_given("min_size"):
        return scope
    return serving_scope(size)


def _check_lazy() -> None:
    if gpytorch.settings.lazily_evaluate_kernels.off():
        raise Unsupported("`lazily_evaluate_kernels` is off. Leave it on")


def _check_structure(model: ExactGP) -> None:
    """Raise `Unsupported` for what rules out both training and prediction."""
    if is_structured(model):
        raise Structured("its kernel has a faster structure of its own")
    _check_lazy()
    if getattr(model.likelihood, "rank", 0) and gpytorch.settings.observation_nan_policy.value() == "mask":
        raise Unsupported(
            "it masks NaN targets, and its task noise is correlated. Give the likelihood `rank=0`"
        )


def check_trainable(mll: MarginalLogLikelihood, prior: MultivariateNormal) -> None:
    """Raise `Unsupported` if this marginal likelihood will not reach our operator."""
    _check_structure(mll.model)
    if not isinstance(prior.lazy_covariance_matrix, AdasapLinearOperator):
        describe(prior.lazy_covariance_matrix)


def check_predictable(model: ExactGP) -> None:
    """Raise `Unsupported` if our posterior could differ from the one that the model defines."""
    _check_structure(model)
    if type(model.prediction_strategy) not in _REPLACEABLE:
        raise Unsupported("it has a prediction strategy of its own")
    if any(getattr(type(model), name) is not getattr(ExactGP, name) for name in _POSTERIOR_FORMULA):
        raise Unsupported(f"{type(model).__name__} has a posterior formula of its own")
    for kernel in (module for module in model.modules() if isinstance(module, Kernel)):
        if not type(kernel).prediction_strategy.__module__.startswith("gpytorch."):
            raise Unsupported(f"{type(kernel).__name__} has a prediction strategy of its own")
    _check_settings()


def _check_settings() -> None:
    """The same for GPyTorch's settings and torch's modes, which no snapshot of the model shows."""
    _check_lazy()
    if is_transformed():
        raise Unsupported(f"torch.func and forward mode cannot see into adasap. {TRANSFORM_REMEDY}")
    if gpytorch.settings.observation_nan_policy.value() == "fill":
        raise Unsupported("the NaN policy is 'fill'. Use `observation_nan_policy('mask')`")


def _stock_origin(
    stock: DefaultPredictionStrategy, model: ExactGP, scope: Scope, kwargs: dict[str, object]
) -> Origin:
    """Stock code does not note the keywords that it solved with, so we try likely ones against its prior."""
    for keywords in ({}, kwargs):
        with suppress(Unsupported, TypeError):  # `forward` may need its keywords.
            if not kwargs or TrainingProblem(model, scope, keywords).has_prior(stock.train_prior_dist):
                return Origin(keywords)
    raise Unsupported("its caches come from a call with other keywords. Call `model.train().eval()` first")


@guarded
def _up_to_date(
    current: object, model: ExactGP, scope: Scope, kwargs: dict[str, object]
) -> PredictionStrategy:
    """The `current` strategy if its solves still hold, or else a new one."""
    origin = current.origin if isinstance(current, StandIn) else Origin(kwargs)
    if isinstance(current, DefaultPredictionStrategy):
        origin = _stock_origin(current, model, scope, kwargs)
    problem = TrainingProblem(model, scope, origin.keywords)
    if (
        isinstance(current, PredictionStrategy)
        and current.has_solves_for(scope)
        and current.problem.same_as(problem)
    ):
        current.expect_repeats(model)
        return current.under(scope)
    loaded = loaded_for(model, problem)
    loaded = loaded if loaded is not None and loaded.serves(scope) else None
    return PredictionStrategy(model, problem, scope, origin, loaded=loaded)


@uncompiled
def _from_earlier(
    model: ExactGP, inputs: list[Tensor], kwargs: dict[str, object]
) -> MultivariateNormal | None:
    """The posterior of an unchanged model from its own solves, or of a fantasy model from its parent's."""
    current = model.prediction_strategy
    if isinstance(current, StandIn) and (scope := predicting_scope(model)) is not None:
        with suppress(Unsupported):  # The usual route will meet the reason too, and say so.
            if isinstance(current, FantasyStrategy):
                check_predictable(model)
                return current.predict(model, inputs, scope, kwargs)
            _check_settings()
            return current.repeat(model, inputs, scope, kwargs)
    return None


def first_keywords(model: ExactGP, default: dict[str, object]) -> dict[str, object]:
    """Those that define the training matrix, if the model's strategy is ours."""
    current = model.prediction_strategy
    return current.origin.keywords if isinstance(current, StandIn) else default


def predict(
    model: ExactGP, inputs: list[Tensor], kwargs: dict[str, object], stock: Callable[..., MultivariateNormal]
) -> MultivariateNormal:
    """Our posterior, or else what `stock` returns for the same arguments."""
    if (prediction := _from_earlier(model, inputs, kwargs)) is not None:
        return prediction
    refusal, first = None, first_keywords(model, kwargs)
    if (strategy := strategy_for(model, kwargs)) is not None:
        try:
            return strategy.predict(model, inputs, kwargs)
        except Unsupported as reason:
            model.prediction_strategy, refusal = None, str(reason)
            warn_of_stock(strategy.scope, training_size(model), reason)
    with suspended():
        if model.prediction_strategy is None and not same_keywords(first, kwargs):
            stock(*(x[..., :1, :] for x in inputs), **first)  # Its caches must be of the first keywords too.
        prediction = stock(*inputs, **kwargs)
    if refusal is not None:
        _declined[model.prediction_strategy] = refusal
    return prediction


@uncompiled
def strategy_for(model: ExactGP, kwargs: dict[str, object]) -> PredictionStrategy | None:
    """Swap our strategy in and return it, or swap it out for stock code to make its own."""
    with nullcontext() if current_scope() is None else _locks.setdefault(model, threading.RLock()):
        return _swapped(model, kwargs)


@uncompiled
def served_strategy(model: ExactGP, scope: Scope) -> PredictionStrategy:
    """The model's own, at any size and up to date. Raises `Unsupported` where a prediction falls back."""
    with _locks.setdefault(model, threading.RLock()):
        check_predictable(model)
        if isinstance(current := model.prediction_strategy, FantasyStrategy):
            current.hand_to(model)
        model.prediction_strategy = strategy = _up_to_date(current, model, scope, {})
    return strategy


def _swapped(model: ExactGP, kwargs: dict[str, object]) -> PredictionStrategy | None:
    current = model.prediction_strategy
    if isinstance(current, FantasyStrategy):
        current.hand_to(model)
    if isinstance(current, StandIn):
        model.prediction_strategy = None
    if current_scope() is None or type(current) not in _REPLACEABLE:
        return None
    size = training_size(model)
    if (scope := predicting_scope(model)) is None:
        return None
    try:
        check_predictable(model)
    except Unsupported as reason:
        warn_of_stock(scope, size, reason)
        return None
    try:
        if isinstance(current, DefaultPredictionStrategy) and current in _declined:
            raise Unsupported(_declined[current])
        current = _up_to_date(current, model, scope, kwargs)
    except Unsupported as reason:
        if model.prediction_strategy is not None and not isinstance(reason, Structured):
            _declined[model.prediction_strategy] = str(reason)
        warn_of_stock(scope, size, reason)
        return None
    model.prediction_strategy = current
    return current


def training_size(model: ExactGP) -> int:
    """The rows of the training matrix: one for each task of each input."""
    has_tasks = isinstance(model.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
    return model.train_inputs[0].shape[-2] * (model.likelihood.num_tasks if has_tasks else 1)
