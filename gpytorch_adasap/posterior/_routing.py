"""Decides whether a model is ours to serve, and says so once when it is not."""

import weakref
from collections.abc import Callable
from typing import Any

import gpytorch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy

from .._checks import Structured, Unsupported
from .._dense import warn_of_stock
from .._precision import TRANSFORM_REMEDY, guarded, is_transformed, uncompiled
from ..kernels._describe import describe, is_structured
from ..operator import AdasapLinearOperator
from ..settings import _active, _Run, _suspended
from ._problem import Problem
from ._strategy import Inheritance, Strategy

_REPLACEABLE = (type(None), Strategy, Inheritance, DefaultPredictionStrategy)
FORMULA = ("_get_test_prior_mean_and_covariances", "_get_train_prior_distribution")
# Stock strategies of models that were turned down, and why, since finding out may cost a dense matrix.
_declined: "weakref.WeakKeyDictionary[Any, str]" = weakref.WeakKeyDictionary()


def serving_run(size: int) -> _Run | None:
    """The active context, if it serves matrices of this size."""
    run = _active.get()
    return run if run is not None and size >= max(1, run._options.min_size) else None


def _check_structure(model: Any) -> None:
    if is_structured(model):
        raise Structured("its kernel has a faster structure of its own")
    if gpytorch.settings.lazily_evaluate_kernels.off():
        raise Unsupported("`lazily_evaluate_kernels` is off. Leave it on")
    if getattr(model.likelihood, "rank", 0):
        raise Unsupported(
            "its task noise is correlated. Use `MultitaskGaussianLikelihood(num_tasks, rank=0)`"
        )


def check_trainable(mll: Any, prior: Any) -> None:
    _check_structure(mll.model)
    if isinstance(mll, gpytorch.mlls.LeaveOneOutPseudoLikelihood):
        raise Unsupported("leave-one-out needs the whole inverse. Use `ExactMarginalLogLikelihood`")
    if not isinstance(prior.lazy_covariance_matrix, AdasapLinearOperator):
        describe(prior.lazy_covariance_matrix)


def _check_predictable(model: Any) -> None:
    _check_structure(model)
    if any(getattr(type(model), name) is not getattr(ExactGP, name) for name in FORMULA):
        raise Unsupported(f"{type(model).__name__} has a posterior formula of its own")
    for kernel in (module for module in model.modules() if isinstance(module, Kernel)):
        if not type(kernel).prediction_strategy.__module__.startswith("gpytorch."):
            raise Unsupported(f"{type(kernel).__name__} has a prediction strategy of its own")
    if is_transformed():
        raise Unsupported(f"torch.func and forward mode cannot see into adasap. {TRANSFORM_REMEDY}")
    if gpytorch.settings.observation_nan_policy.value() == "fill":
        raise Unsupported("the NaN policy is 'fill'. Use `observation_nan_policy('mask')`")


@guarded
def _up_to_date(current: Any, model: Any, run: _Run, kwargs: dict[str, Any]) -> Strategy:
    problem = Problem(model, run, kwargs)
    if isinstance(current, Strategy) and current.serves(problem, run):
        return current
    return Strategy(model, problem, run)


def predict(model: Any, inputs: list[Any], kwargs: dict[str, Any], stock: Callable[[], Any]) -> Any:
    """Our posterior, or else what `stock` returns."""
    refusal = None
    if (strategy := strategy_for(model, kwargs)) is not None:
        try:
            return strategy.predict(model, inputs)
        except Unsupported as reason:
            model.prediction_strategy, refusal = None, str(reason)
            warn_of_stock(strategy.run, training_size(model), reason)
    with _suspended():
        prediction = stock()
    if refusal is not None:
        _declined[model.prediction_strategy] = refusal
    return prediction


@uncompiled
def strategy_for(model: Any, kwargs: dict[str, Any]) -> Strategy | None:
    """Swap our strategy in and return it, or swap it out for stock code to make its own."""
    current = model.prediction_strategy
    if isinstance(current, Inheritance):
        current.hand_to(model)
    if isinstance(current, Strategy | Inheritance):
        model.prediction_strategy = None
    if _active.get() is None or type(current) not in _REPLACEABLE:
        return None
    size = training_size(model)
    if (run := serving_run(size)) is None:
        return None
    try:
        _check_predictable(model)
    except Unsupported as reason:
        warn_of_stock(run, size, reason)
        return None
    try:
        if isinstance(current, DefaultPredictionStrategy) and current in _declined:
            raise Unsupported(_declined[current])
        current = _up_to_date(current, model, run, kwargs)
    except Unsupported as reason:
        if model.prediction_strategy is not None and not isinstance(reason, Structured):
            _declined[model.prediction_strategy] = str(reason)
        warn_of_stock(run, size, reason)
        return None
    current.report_to(run)
    model.prediction_strategy = current
    return current


def training_size(model: Any) -> int:
    has_tasks = isinstance(model.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
    return model.train_inputs[0].shape[-2] * (model.likelihood.num_tasks if has_tasks else 1)
