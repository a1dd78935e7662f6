"""Solves a model for a file, and puts a file's contents into a model."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from gpytorch.models import ExactGP

from ..context._options import Options
from ..context._scope import Scope, current_scope
from ..hooks._loaded import coarsest, rounding_of
from ..hooks._problem import TrainingProblem
from ..hooks._routing import check_predictable, serve_at_any_size, served_strategy
from ..hooks._stand_in import Origin, StandIn
from ..hooks._strategy import PredictionStrategy
from ..report import ConvergenceWarning
from ..support._guards import guarded
from ._archive import DAMAGED, UnreadableError
from ._records import Record, check_draws, loaded_from, record_of
from ._rollback import restored_on_error


def exact_models(model: object) -> list[ExactGP]:
    """The model itself, or those of a list of models."""

    def outermost(module: object) -> Iterator[ExactGP]:
        if isinstance(module, ExactGP):
            yield module
        elif isinstance(module, torch.nn.Module):
            for child in module.children():
                yield from outermost(child)

    found = list(outermost(model))
    if not found or any(not own.train_inputs or own.train_targets is None for own in found):
        raise TypeError(
            "model must be a gpytorch.models.ExactGP with training data, or a model list of them."
        )
    return found


def latest_options(model: ExactGP) -> dict[str, Any]:
    """Outside a context, those of the model's last prediction, whose solves then serve."""
    if current_scope() is not None or not isinstance(strategy := model.prediction_strategy, StandIn):
        return {}
    given = vars(strategy.scope.options)
    return {name: own for name, own in given.items() if name not in ("checkpoint", "process_group")}


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    was_training = model.training
    try:
        model.eval()
        yield
    finally:
        if was_training:
            model.train()


@guarded
@torch.no_grad()
def solved_strategy(model: ExactGP, scope: Scope, variances: bool) -> PredictionStrategy:
    strategy = served_strategy(
        model, Scope(scope.options.overridden_by(Options(exact_variances=False)), scope)
    )
    strategy.posterior.mean_weights(variances)
    for part in strategy.posterior.parts if variances else ():
        _ = part.estimator
    return strategy


@guarded
@torch.no_grad()
def record_for(model: ExactGP, scope: Scope, variances: bool) -> Record:
    strategy = solved_strategy(model, scope, variances)
    rounding = coarsest(rounding_of(model), strategy.loaded.rounding if strategy.loaded else torch.float64)
    policy = gpytorch.settings.observation_nan_policy.value()
    return record_of(strategy, rounding) | {"keywords": strategy.origin.keywords, "nan_policy": policy}


def _mismatch(subject: str) -> UnreadableError:
    return UnreadableError(
        f"is of a model with other {subject}. Build the model as it was built for saving, with the same "
        "training rows in the same order"
    )


def _take_in(model: ExactGP, record: Record, scope: Scope) -> None:
    check_predictable(model)
    with gpytorch.settings.observation_nan_policy(record["nan_policy"]):
        problem = TrainingProblem(model, scope, record["keywords"])
    try:
        loaded = loaded_from(record, problem).moved_to(problem, rounding_of(model))
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError) as error:
        raise UnreadableError(DAMAGED) from error
    if (subject := loaded.fault()) is not None:
        raise _mismatch(subject)
    own = Scope(scope.options.overridden_by(loaded.options), scope)
    strategy = PredictionStrategy(model, problem, own, Origin(record["keywords"]), loaded=loaded)
    check_draws(record, strategy)
    if not all(solved.is_sound for solved in loaded.solves):
        warnings.warn(
            "The saved solves came with a ConvergenceWarning, so their predictions may be off. Follow that "
            "warning's remedy, and save again.",
            ConvergenceWarning,
            stacklevel=2,
        )
    model.prediction_strategy = strategy
    loaded.attach_to(model)
    serve_at_any_size(model)


@guarded
@torch.inference_mode(False)
@torch.no_grad()
def restore(model: torch.nn.Module, contents: dict[str, Any], scope: Scope) -> None:
    """Leaves the model in evaluation mode, or else as it was."""
    try:
        state = dict(contents["state"])
        records = [
            {"keywords": own["keywords"], "nan_policy": own["nan_policy"]} | own for own in contents["models"]
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise UnreadableError(DAMAGED) from error
    if len(records) != len(exact_models(model)):
        raise _mismatch(f"members: it has {len(records)}")
    with restored_on_error(model):
        model.train()  # BoTorch then holds its inputs untransformed, and transforms them anew.
        try:
            model.load_state_dict(state)
        except (RuntimeError, KeyError) as error:
            raise _mismatch(f"parameters ({' '.join(str(error).split())})") from error
        for own, record in zip(exact_models(model.eval()), records, strict=True):
            _take_in(own, record, scope)
