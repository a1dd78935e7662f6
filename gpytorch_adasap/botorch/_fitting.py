"""L-BFGS-B on a marginal likelihood that is an estimate.

Over a short step, the estimate's value and gradient disagree by their own error. The line search then gives
up early, which BoTorch takes for a failed fit. So short steps are scored by the gradient alone, and it is the
gradient at the end that says whether the fit has converged.
"""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import botorch.fit
import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.core import OptimizationResult, OptimizationStatus, scipy_minimize
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..context._scope import current_scope
from ..hooks._routing import check_trainable, serving_scope, training_size
from ..likelihood._session import TrainingSession
from ..report import ConvergenceWarning
from ..support._checks import Unsupported
from ._coordinates import Bounds, Coordinates

_RESTARTS = 10
# A long memory costs nothing beside an evaluation, and many lengthscales make for narrow valleys.
_DEFAULTS = {"maxls": 10, "ftol": 2e-6, "maxcor": 100}
# All in nats a row.
_DISAGREEMENT = 2e-3  # Up to here, the estimate's error can explain it.
_RESOLUTION = 5e-4  # A restart that gains less is the last.
_LARGE_GRADIENT = 0.03  # Several times the error of the estimated gradient.


class _Point(NamedTuple):
    """One evaluation. `estimate` is the raw value, and `loss` the one that the optimiser was told."""

    position: Tensor
    gradient: Tensor
    estimate: float
    loss: float
    warned: list[warnings.WarningMessage]


class _ConsistentLoss:
    """The loss at the best point so far, plus the change since, by the trapezoid rule if credible."""

    def __init__(self, closure: Callable, coordinates: Coordinates) -> None:
        self._closure, self._coordinates = closure, coordinates
        self.best: _Point | None = None

    def __call__(self) -> tuple[Tensor, list[Tensor]]:
        position, best = self._coordinates.position.clone(), self.best
        if best is not None and torch.equal(position, best.position):
            return position.new_tensor(best.loss), [best.gradient]
        self._coordinates.move_model()
        try:
            # A solve that falls short at a point which the search rejects is of no concern to the user.
            with warnings.catch_warnings(record=True) as warned:
                value, gradients = self._closure()
        except (NotPSDError, NanError):
            if best is None:
                raise
            return position.new_tensor(best.loss + 1), [-best.gradient]  # Makes the search step back.
        gradient = self._coordinates.gradient(gradients)
        estimate = loss = float(value.detach())
        if best is not None:
            change = estimate - best.estimate
            trapezoid = float((position - best.position) @ (gradient + best.gradient)) / 2
            loss = best.loss + (trapezoid if abs(trapezoid - change) < _DISAGREEMENT else change)
        _repeat([entry for entry in warned if entry.category is not ConvergenceWarning])
        if math.isfinite(loss) and (best is None or loss < best.loss):
            missed = [entry for entry in warned if entry.category is ConvergenceWarning]
            self.best = _Point(position, gradient, estimate, loss, missed)
        return position.new_tensor(loss), [gradient]


def _is_estimated(mll: MarginalLogLikelihood) -> bool:
    """Whether the current context serves this likelihood, or one of those that it sums."""
    if parts := getattr(mll, "mlls", ()):
        return any(map(_is_estimated, parts))
    model = mll.model
    if not (isinstance(model, ExactGP) and model.train_inputs and serving_scope(training_size(model))):
        return False
    try:
        with torch.no_grad():
            check_trainable(mll, mll.train().model(*model.train_inputs))
    except Unsupported:
        return False
    return True


def _fit(
    original: Callable, mll: MarginalLogLikelihood, *args: object, **kwargs: object
) -> MarginalLogLikelihood:
    """Put our optimiser in place of the default one, for a likelihood that is ours to estimate."""
    default, scope = botorch.fit.fit_gpytorch_mll_scipy, current_scope()
    if scope is not None and kwargs.get("optimizer", default) is default and _is_estimated(mll):
        kwargs["optimizer"] = _fit_to_resolution
        with scope.shared.owning(TrainingSession) as session:
            session.expect_line_search()
    return original(mll, *args, **kwargs)


def _repeat(warned: list[warnings.WarningMessage]) -> None:
    for entry in warned:
        warnings.warn_explicit(entry.message, entry.category, entry.filename, entry.lineno)


def _fit_to_resolution(
    mll: MarginalLogLikelihood,
    parameters: dict[str, Tensor] | None = None,
    bounds: Bounds | None = None,
    closure: Callable | None = None,
    closure_kwargs: dict[str, object] | None = None,
    method: str = "L-BFGS-B",
    options: dict[str, object] | None = None,
    callback: Callable | None = None,
    timeout_sec: float | None = None,
) -> OptimizationResult:
    """Stands in for `fit_gpytorch_mll_scipy`, and takes its arguments."""
    began = time.monotonic()
    everything, constraints = get_parameters_and_bounds(mll)
    if parameters is None:
        parameters = {name: tensor for name, tensor in everything.items() if tensor.requires_grad}
    coordinates = Coordinates(parameters, constraints | (bounds or {}))
    closure = closure or get_loss_closure_with_grads(mll, parameters)
    loss = _ConsistentLoss(functools.partial(closure, **(closure_kwargs or {})), coordinates)

    def report(_: object, progress: OptimizationResult) -> object:
        coordinates.move_model()
        return callback and callback(parameters, progress)

    before = math.inf
    for _ in range(_RESTARTS):
        result = scipy_minimize(
            loss,
            {"position": coordinates.position},
            {"position": (coordinates.lower, coordinates.upper)},
            callback=callback and report,
            method=method,
            options=_DEFAULTS | (options or {}) if method == "L-BFGS-B" else options,
            timeout_sec=None if timeout_sec is None else timeout_sec - (time.monotonic() - began),
        )
        if (best := loss.best) is None:
            warnings.warn(f"The fit failed: {result.message}", OptimizationWarning, stacklevel=2)
            return result
        coordinates.position.copy_(best.position)
        slope, name = coordinates.steepest(best.gradient)
        settled = result.status is OptimizationStatus.SUCCESS and slope < _LARGE_GRADIENT
        stopped = result.status is OptimizationStatus.STOPPED or "StopIteration" in result.message
        if settled or stopped or best.loss > before - _RESOLUTION:
            break
        before = best.loss
    assert best is not None
    coordinates.move_model()
    _repeat(best.warned)
    status = OptimizationStatus.STOPPED if stopped else OptimizationStatus.SUCCESS
    if not slope < _LARGE_GRADIENT:
        status = OptimizationStatus.STOPPED
        warnings.warn(
            f"The fit stopped short of an optimum: the loss still has a slope of {slope:.2g} a row in "
            f"{name}. Fit again from here, allow more iterations or time, or raise num_probes.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return dataclasses.replace(result, fval=best.estimate, status=status, runtime=time.monotonic() - began)
