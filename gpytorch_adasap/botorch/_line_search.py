"""L-BFGS-B on a marginal likelihood that is an estimate, for a loss that only a closure tells.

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

import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.core import OptimizationResult, OptimizationStatus, scipy_minimize
from gpytorch.mlls import MarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..context._scope import current_scope
from ..fitting._coordinates import Bounds, Coordinates
from ..likelihood._session import TrainingSession
from ..report import ConvergenceWarning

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
        self.position = coordinates.read()
        self.best: _Point | None = None

    def __call__(self) -> tuple[Tensor, list[Tensor]]:
        position, best = self.position.clone(), self.best
        if best is not None and torch.equal(position, best.position):
            return position.new_tensor(best.loss), [best.gradient]
        self._coordinates.move_model(position)
        try:
            # A solve that falls short at a point which the search rejects is of no concern to the user.
            with warnings.catch_warnings(record=True) as warned:
                value, gradients = self._closure()
        except (NotPSDError, NanError):
            if best is None:
                raise
            return position.new_tensor(best.loss + 1), [-best.gradient]  # Makes the search step back.
        gradient = self._coordinates.derivatives(position)[0] * self._coordinates.flat(gradients)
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


def _repeat(warned: list[warnings.WarningMessage]) -> None:
    for entry in warned:
        warnings.warn_explicit(entry.message, entry.category, entry.filename, entry.lineno)


def line_search(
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
    began, scope = time.monotonic(), current_scope()
    assert scope is not None
    with scope.shared.owning(TrainingSession) as session:
        session.expect_line_search()
    if parameters is None:
        parameters = {name: tensor for name, tensor in mll.named_parameters() if tensor.requires_grad}
    coordinates = Coordinates(mll, parameters, bounds)
    closure = closure or get_loss_closure_with_grads(mll, parameters)
    loss = _ConsistentLoss(functools.partial(closure, **(closure_kwargs or {})), coordinates)

    def report(_: object, progress: OptimizationResult) -> object:
        coordinates.move_model(loss.position)
        return callback and callback(parameters, progress)

    before = math.inf
    for _ in range(_RESTARTS):
        result = scipy_minimize(
            loss,
            {"position": loss.position},
            {"position": (coordinates.lower, coordinates.upper)},
            callback=callback and report,
            method=method,
            options=_DEFAULTS | (options or {}) if method == "L-BFGS-B" else options,
            timeout_sec=None if timeout_sec is None else timeout_sec - (time.monotonic() - began),
        )
        if (best := loss.best) is None:
            warnings.warn(f"The fit failed: {result.message}", OptimizationWarning, stacklevel=2)
            return result
        loss.position.copy_(best.position)
        # The slopes that no bound blocks.
        slopes = (
            best.position - (best.position - best.gradient).clamp(coordinates.lower, coordinates.upper)
        ).abs()
        slope, name = float(slopes.max()), coordinates.names[int(slopes.argmax())]
        settled = result.status is OptimizationStatus.SUCCESS and slope < _LARGE_GRADIENT
        stopped = result.status is OptimizationStatus.STOPPED or "StopIteration" in result.message
        if settled or stopped or best.loss > before - _RESOLUTION:
            break
        before = best.loss
    assert best is not None
    coordinates.move_model(loss.position)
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
