"""What a model and its marginal likelihood make of their parameters: systems, targets and priors."""

from typing import NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..context._scope import Scope
from ..hooks._problem import at_any_size, flat_targets, rows_with_targets, with_noise
from ..hooks._routing import check_trainable
from ..support._checks import NAN_REMEDY, Unsupported, check_finite
from ..support._devices import widened, workable
from ..system._batch import build_systems, indices, map_columns
from ..system._system import System


class Problem(NamedTuple):
    """One distinct matrix of a batch, with a column of targets less the prior mean for each element."""

    system: System
    targets: Tensor
    x: Tensor
    hyperparameters: Tensor

    @property
    def outputs(self) -> list[Tensor]:
        """All that the likelihood depends on."""
        return [*self.system.tensors, self.targets]


class Reading(NamedTuple):
    """Its tensors keep their autograd history."""

    problems: list[Problem]
    other_terms: Tensor  # The log priors and added loss terms, summed over the batch.
    hyperparameters: Tensor  # Of the whole batch.
    task_slots: list[int]

    @property
    def num_targets(self) -> int:
        return sum(problem.targets.numel() for problem in self.problems)


@torch.enable_grad()
def read(mll: ExactMarginalLogLikelihood, scope: Scope, rows: Tensor | None = None) -> Reading:
    """The likelihood of some `rows`, or of all that have targets. The model must be in training mode."""
    model = mll.model
    with at_any_size(scope):
        prior = model(*model.train_inputs)
        if not isinstance(prior, MultivariateNormal):
            raise Unsupported("its `forward` does not return a MultivariateNormal")
        check_trainable(mll, prior)
    # BoTorch's likelihoods get the transformed inputs.
    inputs = [getattr(model, "transform_inputs", lambda X: X)(X=x) for x in model.train_inputs]
    operator = (noisy := with_noise(mll.likelihood, prior, scope, *inputs, is_held=True)).operator
    kernel, observed = operator._kernel, flat_targets(model.train_targets, prior)
    x, noise, targets = (
        kernel.x1,
        operator._noise_variances,
        noisy.mixed(widened(observed) - widened(prior.loc)),
    )
    x, noise = workable(x), workable(noise)
    if gpytorch.settings.observation_nan_policy.value() == "mask":
        seen = rows_with_targets(observed).nonzero().flatten().cpu()
        rows = seen if rows is None else seen[rows]
    if rows is not None:
        x, noise, targets = x[..., rows, :], noise[..., rows], targets[..., rows]
    hyperparameters = workable(kernel.hyperparameters)
    shape, systems = build_systems(
        kernel.function, x, hyperparameters, noise, scope, coupling=operator._coupling
    )
    systems[0].shards.check_ranks_agree(targets=(targets,))
    check_finite("y, the training targets (train_targets) less the prior mean", targets, NAN_REMEDY)
    batch, places, problems = (
        torch.broadcast_shapes(x.shape[:-2], targets.shape[:-1]),
        list(indices(shape)),
        [],
    )

    def collect(number: int, columns: Tensor) -> Tensor:
        problems.append(Problem(systems[number], columns, x[places[number]], hyperparameters[places[number]]))
        return columns

    map_columns(shape, collect, targets.expand(*batch, -1)[..., None])
    return Reading(
        problems,
        widened(mll._add_other_terms(prior.loc.new_zeros(batch), inputs)).sum(),
        hyperparameters,
        list(kernel.function.task_slots),
    )
