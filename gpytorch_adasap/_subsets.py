"""The paper's recipe for hyperparameters: fit near several random centroids, and average."""

import copy
import sys

import gpytorch
import numpy as np
import torch
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import ExactGP
from torch import Tensor

from .context._scope import current_scope
from .settings import adasap
from .support._checks import check_finite, check_integer, check_positive
from .support._devices import widened


def fit_on_subsets(
    model: ExactGP,
    *,
    subset_size: int = 10_000,
    num_centroids: int = 10,
    steps: int = 50,
    learning_rate: float = 0.1,
    seed: int | None = None,
) -> None:
    """Set a model's hyperparameters to the average of fits on the neighbours of random training rows.

    Each fit starts from the current values and runs Adam on a copy, so an error leaves the model as it was.
    Constrained parameters are averaged as the values they stand for, not as raw ones.

    Args:
        model: An `ExactGP` with training data.
        subset_size: Rows in each fit: those nearest its centroid, by Euclidean distance in the first input.
        num_centroids: Fits to average.
        steps: Adam steps in each fit.
        learning_rate: Adam's.
        seed: Fixes the centroids and the probes. Without it, torch's generator does.
    """
    if not isinstance(model, ExactGP) or model.train_inputs is None or model.train_targets is None:
        raise TypeError("model must be a gpytorch.models.ExactGP with training data.")
    for name, count in (("subset_size", subset_size), ("num_centroids", num_centroids), ("steps", steps)):
        check_integer(name, count, 1)
    check_positive("learning_rate", learning_rate)
    # Near rows make a matrix that is singular in float32, so we serve subsets of any size.
    # A model that we cannot serve gets stock code's Cholesky factor, and not its loose conjugate gradients.
    cholesky = gpytorch.settings.max_cholesky_size(sys.maxsize)
    with adasap(seed=seed, min_size=0), torch.enable_grad(), cholesky:
        template = copy.deepcopy(model).train()
        x = template.train_inputs[0]
        check_finite("the training inputs", x)
        x = x.reshape(-1, *x.shape[-2:])[0]
        scope = current_scope()
        assert scope is not None
        seed = scope.fresh_seed() if scope.options.seed is None else scope.options.seed
        centroids = np.random.default_rng(seed).integers(
            len(x), size=num_centroids if subset_size < len(x) else 1
        )
        fits = []
        for centroid in centroids.tolist():
            distances = widened(x - x[centroid]).norm(dim=1)
            part = _restricted(template, distances.topk(min(subset_size, len(x)), largest=False).indices)
            fits.append(_fitted_values(part, steps, learning_rate))
    with torch.no_grad():
        for name, parameter, constraint in model.named_parameters_and_constraints():
            if parameter.requires_grad:
                mean = torch.stack([fit[name] for fit in fits]).mean(0)
                parameter.copy_(mean if constraint is None else constraint.inverse_transform(mean))
    model._clear_cache()


def _restricted(template: ExactGP, rows: Tensor) -> ExactGP:
    """A copy of the model that has only these training rows."""
    inputs, targets = template.train_inputs, template.train_targets
    size = inputs[0].shape[-2]
    part = copy.deepcopy(template, {id(tensor): tensor for tensor in (*inputs, targets)})
    tasks = isinstance(part.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
    part.set_train_data(
        [x[..., rows, :] for x in inputs], targets.index_select(-2 if tasks else -1, rows), strict=False
    )
    for module in part.likelihood.modules():
        if isinstance(module, FixedGaussianNoise) and module.noise.shape[-1] == size:
            module.noise = module.noise[..., rows]
    return part


def _fitted_values(model: ExactGP, steps: int, learning_rate: float) -> dict[str, Tensor]:
    """Run Adam, and return each parameter as the constrained value that it stands for."""
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=learning_rate)
    for _ in range(steps):
        optimiser.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets, *model.train_inputs).sum()).backward()
        optimiser.step()
    return {
        name: (parameter if constraint is None else constraint.transform(parameter)).detach()
        for name, parameter, constraint in model.named_parameters_and_constraints()
    }
