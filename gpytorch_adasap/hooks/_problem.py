"""What a model's `forward` and likelihood make of its training rows, and of test rows beside them.

It is read afresh for each prediction, unless a `Shortcut` can tell that the model is unchanged.
"""

import copy
import math
from contextlib import AbstractContextManager
from typing import NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ExactGP
from torch import Tensor

from ..context._options import Options
from ..context._scope import Scope
from ..kernels._describe import Description, check_pointwise, describe
from ..kernels._function import KernelFunction
from ..operator import AdasapLinearOperator
from ..posterior._batch import TrainingData
from ..support._active import activated
from ..support._checks import NAN_REMEDY, Unsupported, check_finite
from ..support._devices import widened
from ..support._rows import rows_of_inputs, spread_rows
from ..support._shapes import broadcast
from ..system._kernel_operator import KernelOperator
from ._noise import Observations, observations
from ._tables import agree_to_rounding, copied, folded, identical

_COUPLED = "its `forward` makes each row depend on the others. Fix any statistics in advance"
_PROBED_ROWS = 32
_SAME = 0.01  # Of the usual allowance for rounding. Rows that differ by more get solves of their own.
_SAMPLED = 0.1  # The same for a sample of the rows, whose network may take another way through its sums.


class PriorRows(NamedTuple):
    """A prior at some rows, with a row for each task of each input."""

    mean: Tensor
    x: Tensor
    hyperparameters: Tensor
    nugget: Tensor | None  # A diagonal that `forward` added.
    function: KernelFunction

    def cut(self, rows: slice | Tensor) -> "PriorRows":
        nugget = None if self.nugget is None else self.nugget[..., rows]
        return self._replace(mean=self.mean[..., rows], x=self.x[..., rows, :], nugget=nugget)

    def tables(self) -> list[Tensor]:
        return [self.x, self.mean[..., None], *([] if self.nugget is None else [self.nugget[..., None]])]

    def agrees_with(self, other: "PriorRows") -> bool:
        """Whether both have the very same kernel, and rows that differ by rounding at most."""
        ours, theirs = self.tables(), other.tables()
        return (
            self.function.same_as(other.function)
            and agree_to_rounding(self.hyperparameters[..., None, :], other.hyperparameters[..., None, :], 0)
            and len(ours) == len(theirs)
            and all(agree_to_rounding(a, b, _SAMPLED) for a, b in zip(ours, theirs, strict=True))
        )


def at_any_size(scope: Scope, quiet: bool = True) -> AbstractContextManager[None]:
    """A scope in which a few test points stay as lazy as the training rows are.

    It is `quiet` so that a model which turns out not to be ours gets one warning, with its true size.
    """
    return activated(Scope(scope.options.overridden_by(Options(min_size=0)), scope, quiet))


def _prior(
    model: ExactGP, inputs: list[Tensor], scope: Scope, kwargs: dict[str, object]
) -> MultivariateNormal:
    """Call the model as GPyTorch's base class would, which runs `forward` and makes no prediction."""
    with at_any_size(scope), gpytorch.settings.lazily_evaluate_kernels(True):
        prior = super(ExactGP, model).__call__(*inputs, **kwargs)
    if not isinstance(prior, MultivariateNormal):
        raise Unsupported("its `forward` does not return a MultivariateNormal")
    return prior


def _rows_of(prior: MultivariateNormal, any_structure: bool = False) -> PriorRows:
    """The tensors behind a prior. Raises `Unsupported` unless its covariance is a lazy kernel matrix."""
    covariance = prior.lazy_covariance_matrix
    if isinstance(covariance, AdasapLinearOperator):
        kernel = covariance._kernel
        return PriorRows(
            prior.loc, kernel.x1, kernel.hyperparameters, covariance._noise_variances, kernel.function
        )
    function, x, hyperparameters = describe(covariance, any_structure)
    return PriorRows(prior.loc, x, hyperparameters, None, function)


def with_noise(
    likelihood: Likelihood, prior: MultivariateNormal, scope: Scope, *params: object, is_held: bool = False
) -> Observations:
    """The covariance of a prior at the training rows, once the likelihood has added its noise."""
    with at_any_size(scope):
        operator = likelihood(prior, *params).lazy_covariance_matrix
    if operator is prior.lazy_covariance_matrix:
        raise ValueError("The likelihood's fixed noise must have one value for each training row.")
    if (found := observations(operator, is_held)) is None:
        check_pointwise(describe(prior.lazy_covariance_matrix))
        raise Unsupported(
            "its likelihood's noise is neither diagonal nor that of a `MultitaskGaussianLikelihood`. Move "
            "what is correlated between rows into the kernel"
        )
    return found


def read_training_rows(
    model: ExactGP, inputs: list[Tensor], scope: Scope, kwargs: dict[str, object]
) -> tuple[MultivariateNormal, Observations, Tensor]:
    """The prior at the training inputs, its covariance with the noise, and the targets in the same order."""
    prior = _prior(model, inputs, scope, kwargs)
    return prior, with_noise(model.likelihood, prior, scope, inputs), flat_targets(model.train_targets, prior)


class TrainingProblem:
    """The kernel's `x` and `hyperparameters`, the `noise`, and the `targets` less the prior mean."""

    def __init__(
        self, model: ExactGP, scope: Scope, kwargs: dict[str, object], attached: bool = False
    ) -> None:
        """If `attached`, the tensors keep their autograd history."""
        self.kwargs, self.attached, self._inputs = kwargs, attached, list(model.train_inputs)
        # Cached tensors must be usable with autograd later, whatever the mode of the first call.
        with torch.inference_mode(False), torch.set_grad_enabled(attached):
            prior, noisy, observed = read_training_rows(model, self._inputs, scope, kwargs)
            self.prior, self._observed, self._mean = prior, observed.detach(), prior.loc.detach()
            targets, magnitudes = noisy.mixed(observed - prior.loc), observed.abs().maximum(prior.loc.abs())
            operator, self._all_x, self.mixing = noisy
            self.seen: slice | Tensor = slice(None)  # The rows that have targets.
            if gpytorch.settings.observation_nan_policy.value() == "mask":
                self.seen = seen = rows_with_targets(targets)
                targets, magnitudes = targets[..., seen], magnitudes[..., seen]
                operator = operator._principal(seen)
            if scope.options.process_group is None:
                check_finite(
                    "y, the training targets (train_targets) less the prior mean", targets, NAN_REMEDY
                )
        kernel = operator._kernel
        tensors = (kernel.x1, kernel.hyperparameters, operator._noise_variances, targets)
        self.x, self.hyperparameters, self.noise, self.targets = (
            t if attached else t.detach() for t in tensors
        )
        self.function, self.magnitudes = kernel.function, magnitudes.detach()
        self._probe = self._probed(kernel, kernel.shape[-1])
        self._sampled: PriorRows | None = None

    @staticmethod
    @torch.no_grad()
    def _probed(kernel: KernelOperator, size: int) -> Tensor:
        """Some entries in the first `size` rows of a kernel that may depend on more than its module."""
        if kernel.function.is_stable_in_float32:
            return kernel.x1.new_zeros(0)
        rows = torch.from_numpy(spread_rows(size, _PROBED_ROWS))
        x, hyperparameters = (tensor[(0,) * len(kernel.batch_shape)] for tensor in kernel._args[::2])
        points, coefficients = kernel.function.embed(x[rows], hyperparameters, x.new_zeros(()))
        return kernel.function.evaluate(coefficients, points, points)

    @torch.inference_mode(False)
    def frozen_data(self) -> TrainingData:
        """The tensors, after copying those that the user could edit in place."""
        if not self.attached:
            is_whole = self._all_x.shape == self.x.shape and self.mixing is None
            self.x, self.noise = copied(self.x), copied(self.noise)
            self._observed, self._mean = copied(self._observed), copied(self._mean)
            self._all_x = self.x if is_whole else copied(self._all_x.detach())
        return self.data

    @property
    def data(self) -> TrainingData:
        return TrainingData(
            self.function, self.x, self.hyperparameters, self.noise, self.targets, self.magnitudes
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def sample(self, model: ExactGP, count: int) -> "TrainingProblem":
        """For `at` alone: so many of the inputs stand in for all, and must keep their whole prior."""
        other, inputs = copy.copy(self), spread_rows(model.train_inputs[0].shape[-2], count)
        tasks = self.prior.event_shape[1:].numel()
        other._inputs = [x.detach()[..., torch.from_numpy(inputs), :] for x in model.train_inputs]
        rows = _rows_of(self.prior).cut(torch.from_numpy(rows_of_inputs(inputs, tasks)))
        other._sampled, other._all_x = rows._replace(hyperparameters=self.hyperparameters), rows.x
        return other

    def same_as(self, other: "TrainingProblem") -> bool:
        """Whether both call for exactly the same solves."""
        names = ("hyperparameters", "noise", "targets", "x", "_all_x", "_probe")
        return self.function.same_as(other.function) and all(
            identical(getattr(self, name), getattr(other, name)) for name in names
        )

    def has_prior(self, prior: MultivariateNormal) -> bool:
        """Whether a prior at the training inputs has our kernel matrix and our mean."""
        rows = _rows_of(prior)
        pairs = [(self._all_x, rows.x), (self._mean[..., None], rows.mean[..., None])]
        return self._has_kernel_of(rows) and all(agree_to_rounding(*pair) for pair in pairs)

    def with_keywords(self, kwargs: dict[str, object]) -> "TrainingProblem":
        """The same training rows, for test rows that go through `forward` with other keywords."""
        other = copy.copy(self)
        other.kwargs = kwargs
        return other

    def begins(self, prior: MultivariateNormal, operator: AdasapLinearOperator, observed: Tensor) -> bool:
        """Whether our rows are the first of those that `read_training_rows` gave for another model."""
        size, kernel = self.x.shape[-2], operator._kernel
        columns = [
            (self.noise, operator._noise_variances),
            (self._mean, prior.loc),
            (self._observed, observed),
        ]
        tables = [(self.x, kernel.x1), *((ours[..., None], theirs[..., None]) for ours, theirs in columns)]
        try:
            return (
                self._all_x.shape == self.x.shape
                and self._has_kernel_of(kernel)
                and identical(self._probe, self._probed(kernel, size))
                and all(
                    a.dtype == b.dtype and agree_to_rounding(a, b[..., :size, :], _SAME) for a, b in tables
                )
            )
        except RuntimeError:  # Their batches do not broadcast, or their devices differ.
            return False

    def at(self, model: ExactGP, inputs: list[Tensor], scope: Scope, extended: bool = False) -> PriorRows:
        """The prior at test inputs, as stock code gets it: from one `forward` with the training inputs.

        An `extended` model has more rows than ours, so its test points must not depend on any.
        """
        given_rows = self._inputs if extended or self._sampled else model.train_inputs
        trained = [x if self.attached else x.detach() for x in given_rows]
        if len(inputs) != len(trained):
            raise ValueError(f"The model was trained on {len(trained)} input tensors, but got {len(inputs)}.")
        for given, own in zip(inputs, trained, strict=True):
            if given.shape[-1] != own.shape[-1]:
                raise ValueError(
                    f"The test inputs x have shape {tuple(given.shape)}, but the training inputs have "
                    f"{own.shape[-1]} columns."
                )
            check_finite("x, the test inputs", given)
        inputs = [x.to(torch.result_type(x, own)) for x, own in zip(inputs, trained, strict=True)]
        batch = broadcast(self.prior.batch_shape, *(x.shape[:-2] for x in trained))
        try:
            full = broadcast(batch, *(x.shape[:-2] for x in inputs))
        except RuntimeError:
            raise Unsupported("the test inputs' batch shape does not broadcast with the model's") from None
        if math.prod(full) == math.prod(batch) and not extended:
            rows = self._joined(model, trained, inputs, scope)
        else:
            rows = self._batched(model, trained, inputs, scope, batch)
        check_finite("the kernel's test inputs", rows.x)
        return rows._replace(x=copied(rows.x))

    def alone(self, model: ExactGP, inputs: list[Tensor], scope: Scope) -> PriorRows:
        """The prior at test inputs, with no training rows beside them and no check."""
        return _rows_of(_prior(model, inputs, scope, self.kwargs))

    def component(self, model: ExactGP, inputs: list[Tensor], scope: Scope) -> tuple[PriorRows, PriorRows]:
        """The prior at the training rows that have targets and at test inputs, whatever kernel it has."""
        prior, size = self._joint_prior(model, list(model.train_inputs), inputs, scope), self._all_x.shape[-2]
        rows = _rows_of(prior, any_structure=True)
        check_pointwise(Description(rows.function, rows.x, rows.hyperparameters))
        if prior.event_shape[1:] != self.prior.event_shape[1:]:
            raise Unsupported("its keywords change the number of tasks")
        return rows.cut(slice(size)).cut(self.seen), rows.cut(slice(size, None))

    @torch.no_grad()
    def contains(self, train: PriorRows) -> bool:
        """Whether our kernel less a component's is a covariance too, as far as a few rows can tell."""
        rows, blocks = torch.from_numpy(spread_rows(self.x.shape[-2], _PROBED_ROWS)), []
        for own in (self, train):
            x, hyperparameters = widened(own.x[..., rows, :]), widened(own.hyperparameters)
            quiet = Scope(Options(), quiet=True)
            blocks.append(
                KernelOperator(x, x, hyperparameters, function=own.function, scope=quiet).to_dense()
            )
        return bool(torch.linalg.eigvalsh(blocks[0] - blocks[1]).min() >= -1e-5 * blocks[0].abs().max())

    def _joint_prior(
        self, model: ExactGP, trained: list[Tensor], inputs: list[Tensor], scope: Scope
    ) -> MultivariateNormal:
        batch = broadcast(*(x.shape[:-2] for x in (*trained, *inputs)))
        pairs = zip(trained, inputs, strict=True)
        both = [torch.cat([x.expand(*batch, -1, -1) for x in pair], dim=-2) for pair in pairs]
        return _prior(model, both, scope, self.kwargs)

    def _joined(self, model: ExactGP, trained: list[Tensor], inputs: list[Tensor], scope: Scope) -> PriorRows:
        """Pass training and test rows through `forward` together, and check that the former are unchanged."""
        rows, size = _rows_of(self._joint_prior(model, trained, inputs, scope)), self._all_x.shape[-2]
        if self._sampled is not None:
            is_unchanged = self._sampled.agrees_with(rows.cut(slice(size)))
        else:
            is_unchanged = self._has_kernel_of(rows) and agree_to_rounding(self._all_x, rows.x[..., :size, :])
        if not is_unchanged:
            raise Unsupported(_COUPLED)
        return rows.cut(slice(size, None))

    def _batched(
        self, model: ExactGP, trained: list[Tensor], inputs: list[Tensor], scope: Scope, batch: torch.Size
    ) -> PriorRows:
        """Stock code would repeat the training rows for each batch of test points.

        That is needless if the points get the same features on their own as when all follow those rows.
        """
        shape = broadcast(*(x.shape[:-2] for x in (*trained, *inputs)))
        inputs = [x.expand(*shape, -1, -1) for x in inputs]
        try:
            alone = self.alone(model, inputs, scope)
            if not inputs[0].numel():
                return alone
            with torch.no_grad():
                joined = self._joined(model, trained, [folded(x, batch) for x in inputs], scope)
                pairs = zip(joined.tables(), alone.tables(), strict=True)
                if self._has_kernel_of(alone) and all(
                    agree_to_rounding(a, folded(b, batch)) for a, b in pairs
                ):
                    return alone
        except (RuntimeError, IndexError) as error:
            raise Unsupported(f"its `forward` fails on test points alone ({error})") from error
        raise Unsupported(_COUPLED)

    def _has_kernel_of(self, rows: PriorRows | KernelOperator) -> bool:
        return self.function.same_as(rows.function) and agree_to_rounding(
            self.hyperparameters[..., None, :], rows.hyperparameters[..., None, :]
        )


def rows_with_targets(targets: Tensor) -> Tensor:
    """A mask of the rows that are NaN in no element of the batch."""
    seen = ~targets.isnan().reshape(-1, targets.shape[-1]).any(0)
    if not seen.any():
        raise ValueError("The training targets are all NaN.")
    return seen


def flat_targets(targets: Tensor, prior: MultivariateNormal) -> Tensor:
    """The targets in the order of the prior's rows, with the tasks of each input together."""
    event = prior.event_shape
    if targets.shape[targets.dim() - len(event) :] != event:
        raise ValueError(
            f"y, the training targets (train_targets), has shape {tuple(targets.shape)}, but the training "
            f"inputs call for (..., {', '.join(map(str, event))})."
        )
    if isinstance(prior, MultitaskMultivariateNormal) and not prior._interleaved:
        raise Unsupported("its tasks are not interleaved")
    return targets.flatten(-len(event))
