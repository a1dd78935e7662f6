"""Decides whether a model is its parent with a few more rows, and reads those rows."""

import gpytorch
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..context._scope import Scope
from ..posterior._bordered import NewRows
from ..support._checks import NAN_REMEDY, check_finite, check_noise
from ._problem import TrainingProblem, read_training_rows

# Each new row is a column of a solve. Beyond these, a warm start of the model's own solves is quicker.
_MOST_OBSERVED, MOST_IMAGINED = 16, 256


def _unrepeated(inputs: Tensor, source: Tensor) -> Tensor:
    """`source` if the inputs are still a view that repeats it, whose gradient would be as large as they."""
    is_view = inputs._base is not None and inputs._base is (source if source._base is None else source._base)
    return source if is_view and inputs.shape[1:] == source.shape else inputs


def rows_after(
    parent: TrainingProblem, model: ExactGP, sources: list[Tensor], scope: Scope
) -> NewRows | None:
    """The model's rows beyond the parent's, if they are few and all else is the same."""
    if gpytorch.settings.observation_nan_policy.value() != "ignore" or len(sources) != len(
        model.train_inputs
    ):
        return None
    inputs = [_unrepeated(*pair) for pair in zip(model.train_inputs, sources, strict=True)]
    prior, noisy, observed = read_training_rows(model, inputs, scope, {})
    operator, size = noisy.operator, parent.x.shape[-2]
    # A look-ahead has a batch of fantasies, or wants the gradient in where they lie.
    is_batch = observed.shape[:-1] != parent.targets.shape[:-1]
    looks_ahead = is_batch or any(x.requires_grad for x in model.train_inputs)
    # A bordered update has no gradient in the hyperparameters, which only a look-ahead can do without.
    if torch.is_grad_enabled() and not looks_ahead:
        return None
    is_few = 0 < operator.shape[-1] - size <= (MOST_IMAGINED if looks_ahead else _MOST_OBSERVED)
    if not scope.shards_for(parent.x.device).from_first_rank(
        int(is_few and parent.begins(prior, operator, observed))
    ):
        return None
    targets = noisy.mixed(observed[..., size:] - prior.loc[..., size:])
    rows = NewRows(operator._kernel.x1[..., size:, :], operator._noise_variances[..., size:], targets)
    check_finite("x, the training inputs", rows.x)
    check_finite("y, the training targets (train_targets) less the prior mean", rows.targets, NAN_REMEDY)
    check_noise(rows.noise)
    return rows
