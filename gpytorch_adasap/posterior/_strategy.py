"""Stands in for GPyTorch's prediction strategy: a model's cached solves, and its predictions."""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import ExactGP
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from .._batch import build_systems, indices, map_columns
from .._checks import NAN_REMEDY, Unsupported, check_finite
from ..kernels._describe import check_pointwise, describe
from ..operator import AdasapLinearOperator
from ..settings import _active, _Run
from ._covariance import PosteriorCovariance, by_key
from ._member import MemberPosterior
from ._warm import Solved

# Outlives `set_train_data`, which drops the strategy, and is not copied or pickled with the model.
_last_solved: "weakref.WeakKeyDictionary[Any, list[Solved]]" = weakref.WeakKeyDictionary()


@contextmanager
def _at_any_size(run: _Run) -> Iterator[None]:
    """Keeps a few test points as lazy as the training rows are."""
    token = _active.set(_Run(replace(run._options, min_size=0), run))
    try:
        yield
    finally:
        _active.reset(token)


def _prior(model: Any, inputs: list[Tensor], run: _Run, kwargs: dict[str, Any]) -> Any:
    with _at_any_size(run), gpytorch.settings.lazily_evaluate_kernels(True):
        prior = super(ExactGP, model).__call__(*inputs, **kwargs)
    if not isinstance(prior, MultivariateNormal):
        raise Unsupported("its `forward` does not return a MultivariateNormal")
    return prior


def _kernel_tensors(prior: Any) -> tuple[Tensor, Tensor]:
    """The kernel's inputs and hyperparameters."""
    covariance = prior.lazy_covariance_matrix
    if isinstance(covariance, AdasapLinearOperator):
        return covariance._kernel.x1, covariance._kernel.hyperparameters
    return describe(covariance)[1:]


def _state(model: Any) -> list[Tensor]:
    return [parameter.detach().clone() for parameter in model.parameters()]


class Strategy:
    def __init__(self, model: Any, run: _Run, kwargs: dict[str, Any], attached: bool = False) -> None:
        """If `attached`, predictions have gradients in the training data and all hyperparameters."""
        self.run, self._state, self._kwargs = run, _state(model), kwargs
        self._policy = gpytorch.settings.observation_nan_policy.value()
        inputs = list(model.train_inputs)
        # Cached tensors must be usable with autograd later, whatever the mode of the first call.
        with torch.inference_mode(False), torch.set_grad_enabled(attached):
            self.train_prior_dist = prior = _prior(model, inputs, run, kwargs)
            _check_rows_are_independent(model, inputs, prior, run, kwargs)
            with _at_any_size(run):
                operator = model.likelihood(prior, inputs).lazy_covariance_matrix
            if operator is prior.lazy_covariance_matrix:
                raise ValueError("The likelihood's fixed noise must have one value for each training row.")
            if not isinstance(operator, AdasapLinearOperator):
                check_pointwise(describe(prior.lazy_covariance_matrix))
                raise Unsupported("its likelihood's noise is not diagonal")
            self.targets = _flat_targets(model.train_targets, prior) - prior.loc
            if self._policy == "mask":
                seen = ~self.targets.isnan().reshape(-1, self.targets.shape[-1]).any(0)
                self.targets, operator = self.targets[..., seen], operator._principal(seen)
                if not seen.any():
                    raise ValueError("The training targets are all NaN.")
            if run._options.process_group is None:
                check_finite(
                    "y, the training targets (train_targets) less the prior mean", self.targets, NAN_REMEDY
                )
            kernel = operator._kernel
            self._x, hyperparameters, noise = kernel.x1, kernel.hyperparameters, operator._noise_variances
            if not attached:
                self._x, hyperparameters, noise = self._x.detach(), hyperparameters.detach(), noise.detach()
            self._shape, systems = build_systems(kernel.function, self._x, hyperparameters, noise, run)
        earlier: Sequence[Solved | None] = _last_solved.get(model) or (None,)
        self._attached = attached
        self.members = tuple(
            MemberPosterior(system, self._x[index], hyperparameters[index], earlier[number % len(earlier)])
            for number, (index, system) in enumerate(zip(indices(self._shape), systems, strict=True))
        )
        self.batch_shape = torch.broadcast_shapes(self._x.shape[:-2], self.targets.shape[:-1])

    def __reduce__(self) -> tuple[Any, ...]:
        # A copied or saved model holds nothing of ours, and so opens in any release, or without us.
        return type(None), ()

    def serves(self, model: Any, run: _Run, kwargs: dict[str, Any]) -> bool:
        parameters = list(model.parameters())
        return (
            self.run._options == run._options
            and self._policy == gpytorch.settings.observation_nan_policy.value()
            and self._kwargs.keys() == kwargs.keys()
            and len(parameters) == len(self._state)
            and all(
                (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)
                for a, b in zip(parameters, self._state, strict=True)
            )
        )

    def report_to(self, run: _Run) -> None:
        self.run = run
        for member in self.members:
            member.system.run = run

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> "Inheritance":
        return Inheritance([member.solved for member in self.members])

    def mean_weights(self) -> list[Tensor]:
        """For each member, a column for each batch element that it stands for."""
        weights = []

        def work(number: int, targets: Tensor) -> Tensor:
            member = self.members[number]
            with torch.inference_mode(False):
                solved = member.mean_weights(targets)
            weights.append(member.system.with_gradient(targets, solved) if self._attached else solved)
            return targets

        map_columns(self._shape, work, self.targets.expand(*self.batch_shape, -1)[..., None])
        return weights

    def owners(self) -> Tensor:
        """The member behind each of the model's batch elements, in a shape that broadcasts."""
        return torch.arange(math.prod(self._shape), device=self._x.device).view(self._shape)

    def mean(self, model: Any, inputs: list[Tensor], kwargs: dict[str, Any]) -> tuple[Tensor, Tensor, Any]:
        """The flat posterior mean, the kernel's test inputs, and the prior that `forward` gave."""
        for given, trained in zip(inputs, model.train_inputs, strict=True):
            if given.shape[-1] != trained.shape[-1]:
                raise ValueError(
                    f"The test inputs x have shape {tuple(given.shape)}, but the training inputs have "
                    f"{trained.shape[-1]} columns."
                )
            check_finite("x, the test inputs", given)
        prior = _prior(model, inputs, self.run, kwargs)
        x, hyperparameters = _kernel_tensors(prior)
        check_finite("the kernel's test inputs", x)
        correction = self._correction(x, hyperparameters)
        return prior.loc + correction.to(torch.promote_types(x.dtype, prior.loc.dtype)), x, prior

    def predict(self, model: Any, inputs: list[Tensor], kwargs: dict[str, Any]) -> Any:
        if gpytorch.settings.detach_test_caches.off() and torch.is_grad_enabled() and not self._attached:
            attached = Strategy(model, self.run, self._kwargs, attached=True)
            if attached._shape == self._shape:
                for live, kept in zip(attached.members, self.members, strict=True):
                    live.solved = kept.solved
            return attached.predict(model, inputs, kwargs)
        mean, x, prior = self.mean(model, inputs, kwargs)
        _last_solved[model] = [member.solved for member in self.members]
        batch = mean.shape[:-1]
        if gpytorch.settings.skip_posterior_variances.on():
            covariance = ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=x.dtype, device=x.device)
        else:
            owners = self.owners().expand(batch)[..., None, None]
            covariance = PosteriorCovariance(x.expand(*batch, -1, -1), owners, members=self.members)
            if isinstance(prior.lazy_covariance_matrix, AdasapLinearOperator):  # `forward` added a diagonal.
                covariance = covariance + prior.lazy_covariance_matrix._diag_tensor
        return type(prior)(mean.view(*batch, *prior.event_shape), covariance)

    def _correction(self, x: Tensor, hyperparameters: Tensor) -> Tensor:
        """K(x, X) (K + D)⁻¹ (y − m(X)), of shape (*batch, t)."""
        weights, owners = self.mean_weights(), self.owners()
        batch = torch.broadcast_shapes(x.shape[:-2], self._shape)

        def work(number: int, points: Tensor, own: Tensor) -> Tensor:
            system = self.members[number].system
            test, coefficients = system.function.embed(points.flatten(0, 1), own[0], system.origin)
            train = system.points
            # As in stock code, the hyperparameters' gradient passes through the cross-covariance alone.
            if own.requires_grad and not self._attached:
                train = system.function.embed(self.members[number].solved.x, own[0], system.origin)[0]
            product = system.products(collective=False).multiply(coefficients, test, train, weights[number])
            return product.unflatten(0, points.shape[:2])

        table = by_key(
            owners.expand(batch), work, x.expand(*batch, -1, -1), hyperparameters.expand(*batch, -1)
        )
        # Each batch element of the model reads its own column among those of its member.
        padded = (1,) * (len(self.batch_shape) - len(self._shape)) + self._shape
        spanned = [size if own == 1 else 1 for size, own in zip(self.batch_shape, padded, strict=True)]
        columns = torch.arange(math.prod(spanned), device=x.device).view(spanned)
        full = torch.broadcast_shapes(batch, self.batch_shape)
        index = columns[..., None, None].expand(*full, x.shape[-2], 1)
        return table.expand(*full, -1, -1).gather(-1, index).squeeze(-1)


class Inheritance:
    """A fantasy model's strategy until its first prediction: its parent's solutions, as a warm start."""

    def __init__(self, solved: list[Solved]) -> None:
        self.solved, self.train_prior_dist = solved, None

    def hand_to(self, model: Any) -> None:
        _last_solved[model] = self.solved

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> "Inheritance":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _flat_targets(targets: Tensor, prior: Any) -> Tensor:
    event = prior.event_shape
    if targets.shape[targets.dim() - len(event) :] != event:
        raise ValueError(
            f"y, the training targets (train_targets), has shape {tuple(targets.shape)}, but the training "
            f"inputs call for (..., {', '.join(map(str, event))})."
        )
    if isinstance(prior, MultitaskMultivariateNormal) and not prior._interleaved:
        raise Unsupported("its tasks are not interleaved")
    return targets.flatten(-len(event))


def _check_rows_are_independent(
    model: Any, inputs: list[Tensor], prior: Any, run: _Run, kwargs: dict
) -> None:
    """Test inputs go through `forward` on their own, which is right only if no row sees the others."""

    def rows_of(distribution: Any) -> list[Tensor]:
        x, hyperparameters = _kernel_tensors(distribution)
        return [distribution.loc[..., None], x, hyperparameters[..., None, :]]

    wholes = rows_of(prior)
    with torch.no_grad():
        try:
            parts = rows_of(_prior(model, [tensor[..., :3, :] for tensor in inputs], run, kwargs))
            coupled = any(
                (part - whole[..., : part.shape[-2], :]).abs().max() > 1e-3 * whole.abs().max()
                for part, whole in zip(parts, wholes, strict=True)
            )
        except (RuntimeError, IndexError):
            coupled = True
    if coupled:
        raise Unsupported("its `forward` makes each row depend on the others. Fix any statistics in advance")
