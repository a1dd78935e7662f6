"""What a model's `forward` and likelihood make of its training rows, and of test rows beside them.

It is read afresh for every prediction, so no change to the model, its data or its keywords can be missed.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from .._checks import NAN_REMEDY, Unsupported, check_finite
from ..kernels._describe import check_pointwise, describe
from ..kernels._function import KernelFunction
from ..operator import AdasapLinearOperator
from ..settings import _active, _Run

_COUPLED = "its `forward` makes each row depend on the others. Fix any statistics in advance"
# Of a column's largest value: what a network's rounding may change when it is given more rows.
_ROUNDING = {torch.float32: 3e-5, torch.float64: 1e-11}
_PROBED_ROWS = 32


class Rows(NamedTuple):
    """A prior at some rows, with a row for each task of each input."""

    mean: Tensor
    x: Tensor
    hyperparameters: Tensor
    nugget: Tensor | None  # A diagonal that `forward` added.
    function: KernelFunction

    def cut(self, rows: slice) -> "Rows":
        nugget = None if self.nugget is None else self.nugget[..., rows]
        return self._replace(mean=self.mean[..., rows], x=self.x[..., rows, :], nugget=nugget)

    def tables(self) -> list[Tensor]:
        return [self.x, self.mean[..., None], *([] if self.nugget is None else [self.nugget[..., None]])]


@contextmanager
def _at_any_size(run: _Run) -> Iterator[None]:
    """Keeps a few test points as lazy as the training rows are."""
    inner = _Run(replace(run._options, min_size=0), run)
    inner._quiet = True  # A model that turns out not to be ours gets one warning, with its true size.
    token = _active.set(inner)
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


def _rows_of(prior: Any) -> Rows:
    covariance = prior.lazy_covariance_matrix
    if isinstance(covariance, AdasapLinearOperator):
        kernel = covariance._kernel
        return Rows(
            prior.loc, kernel.x1, kernel.hyperparameters, covariance._noise_variances, kernel.function
        )
    function, x, hyperparameters = describe(covariance)
    return Rows(prior.loc, x, hyperparameters, None, function)


def _compact(tensor: Tensor) -> Tensor:
    """Without the repeats of an expanded tensor."""
    return tensor[tuple(slice(1 if stride == 0 else None) for stride in tensor.stride())]


def _copied(tensor: Tensor) -> Tensor:
    return _compact(tensor).clone().expand(tensor.shape)


def _identical(a: Tensor, b: Tensor) -> bool:
    if (a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device):
        return False
    return torch.equal(*torch.broadcast_tensors(_compact(a), _compact(b)))


def _agree(a: Tensor, b: Tensor) -> bool:
    """Whether two tables are the same but for rounding."""
    if a.shape[-2:] != b.shape[-2:]:
        return False
    share = max(_ROUNDING.get(table.dtype, 0) for table in (a, b))
    a, b = torch.broadcast_tensors(_compact(a.detach()), _compact(b.detach()))
    return torch.equal(a, b) or not ((a - b).abs() > share * a.abs().amax(-2, keepdim=True)).any()


def _folded(table: Tensor, batch: torch.Size) -> Tensor:
    """With the batch dimensions that `batch` lacks turned into more rows."""
    full = torch.broadcast_shapes(batch, table.shape[:-2])
    padded = (1,) * (len(full) - len(batch)) + tuple(batch)
    order = sorted(range(len(full)), key=lambda dim: padded[dim] == 1)
    return table.expand(*full, -1, -1).permute(*order, -2, -1).reshape(*batch, -1, table.shape[-1])


class Problem:
    """The kernel's `x` and `hyperparameters`, the `noise`, and the `targets` less the prior mean."""

    def __init__(self, model: Any, run: _Run, kwargs: dict[str, Any], attached: bool = False) -> None:
        """If `attached`, the tensors keep their autograd history."""
        self.kwargs, self.attached = kwargs, attached
        # Cached tensors must be usable with autograd later, whatever the mode of the first call.
        with torch.inference_mode(False), torch.set_grad_enabled(attached):
            inputs = list(model.train_inputs)
            self.prior = prior = _prior(model, inputs, run, kwargs)
            with _at_any_size(run):
                operator = model.likelihood(prior, inputs).lazy_covariance_matrix
            if operator is prior.lazy_covariance_matrix:
                raise ValueError("The likelihood's fixed noise must have one value for each training row.")
            if not isinstance(operator, AdasapLinearOperator):
                check_pointwise(describe(prior.lazy_covariance_matrix))
                raise Unsupported("its likelihood's noise is not diagonal")
            observed = _flat_targets(model.train_targets, prior)
            targets, magnitudes = observed - prior.loc, observed.abs().maximum(prior.loc.abs())
            self._all_x = operator._kernel.x1
            if gpytorch.settings.observation_nan_policy.value() == "mask":
                seen = ~targets.isnan().reshape(-1, targets.shape[-1]).any(0)
                if not seen.any():
                    raise ValueError("The training targets are all NaN.")
                targets, magnitudes, operator = (
                    targets[..., seen],
                    magnitudes[..., seen],
                    operator._principal(seen),
                )
            if run._options.process_group is None:
                check_finite(
                    "y, the training targets (train_targets) less the prior mean", targets, NAN_REMEDY
                )
        kernel = operator._kernel
        tensors = (kernel.x1, kernel.hyperparameters, operator._noise_variances, targets)
        self.x, self.hyperparameters, self.noise, self.targets = (
            t if attached else t.detach() for t in tensors
        )
        self.function, self.magnitudes, self._probe = (
            kernel.function,
            magnitudes.detach(),
            self._probed(kernel),
        )

    @staticmethod
    @torch.no_grad()
    def _probed(kernel: Any) -> Tensor:
        """Some entries of a kernel that may depend on more than its module holds."""
        if kernel.function.rounds_cleanly:
            return kernel.x1.new_zeros(0)
        rows = slice(None, None, max(1, kernel.shape[-1] // _PROBED_ROWS))
        x, hyperparameters = (tensor[(0,) * len(kernel.batch_shape)] for tensor in kernel._args[::2])
        points, coefficients = kernel.function.embed(x[rows], hyperparameters, x.new_zeros(()))
        return kernel.function.evaluate(coefficients, points, points)

    @torch.inference_mode(False)
    def keep(self) -> None:
        """Copy what the user could edit in place."""
        if not self.attached:
            is_whole = self._all_x.shape == self.x.shape
            self.x, self.noise = _copied(self.x), _copied(self.noise)
            self._all_x = self.x if is_whole else _copied(self._all_x.detach())

    def same_as(self, other: "Problem") -> bool:
        names = ("hyperparameters", "noise", "targets", "x", "_all_x", "_probe")
        return self.function.same_as(other.function) and all(
            _identical(getattr(self, name), getattr(other, name)) for name in names
        )

    def at(self, model: Any, inputs: list[Tensor], run: _Run) -> Rows:
        """The prior at test inputs, as stock code gets it: from one `forward` with the training inputs."""
        trained = [x if self.attached else x.detach() for x in model.train_inputs]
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
        batch = torch.broadcast_shapes(self.prior.batch_shape, *(x.shape[:-2] for x in trained))
        try:
            full = torch.broadcast_shapes(batch, *(x.shape[:-2] for x in inputs))
        except RuntimeError:
            raise Unsupported("the test inputs' batch shape does not broadcast with the model's") from None
        if math.prod(full) == math.prod(batch):
            rows = self._joined(model, trained, inputs, run)
        else:
            rows = self._batched(model, trained, inputs, run, batch)
        check_finite("the kernel's test inputs", rows.x)
        return rows._replace(x=_copied(rows.x))

    def _joined(self, model: Any, trained: list[Tensor], inputs: list[Tensor], run: _Run) -> Rows:
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in (*trained, *inputs)))
        pairs = zip(trained, inputs, strict=True)
        both = [torch.cat([x.expand(*batch, -1, -1) for x in pair], dim=-2) for pair in pairs]
        rows, size = _rows_of(_prior(model, both, run, self.kwargs)), self._all_x.shape[-2]
        if not (self._has_kernel_of(rows) and _agree(self._all_x, rows.x[..., :size, :])):
            raise Unsupported(_COUPLED)
        return rows.cut(slice(size, None))

    def _batched(
        self, model: Any, trained: list[Tensor], inputs: list[Tensor], run: _Run, batch: torch.Size
    ) -> Rows:
        """Stock code would repeat the training rows for each batch of test points.

        That is needless if the points get the same features on their own as when all follow those rows.
        """
        shape = torch.broadcast_shapes(*(x.shape[:-2] for x in (*trained, *inputs)))
        inputs = [x.expand(*shape, -1, -1) for x in inputs]
        try:
            alone = _rows_of(_prior(model, inputs, run, self.kwargs))
            if not inputs[0].numel():
                return alone
            with torch.no_grad():
                joined = self._joined(model, trained, [_folded(x, batch) for x in inputs], run)
                pairs = zip(joined.tables(), alone.tables(), strict=True)
                if self._has_kernel_of(alone) and all(_agree(a, _folded(b, batch)) for a, b in pairs):
                    return alone
        except (RuntimeError, IndexError) as error:
            raise Unsupported(f"its `forward` fails on test points alone ({error})") from error
        raise Unsupported(_COUPLED)

    def _has_kernel_of(self, rows: Rows) -> bool:
        return self.function.same_as(rows.function) and _agree(
            self.hyperparameters[..., None, :], rows.hyperparameters[..., None, :]
        )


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
