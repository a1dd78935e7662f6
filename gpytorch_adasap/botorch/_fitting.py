"""L-BFGS-B on a marginal likelihood that is an estimate.

Over a short step, the estimate's value and gradient disagree by their own error. The line search then gives
up early, which BoTorch takes for a failed fit. So short steps are scored by the gradient alone.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.core import OptimizationStatus
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.optim.utils import get_parameters
from torch import Tensor

_RESTARTS = 10
# A long memory costs nothing beside an evaluation, and many lengthscales make for narrow valleys.
_DEFAULTS = {"maxls": 10, "ftol": 1e-7, "maxcor": 100}
_DISAGREEMENT = 2e-3  # In nats a row. Up to here, the estimate's error can explain it.
_RESOLUTION = 5e-4  # A restart that gains less has converged.


class _Point(NamedTuple):
    position: Tensor
    gradient: Tensor
    estimate: float
    loss: float


class _ConsistentLoss:
    """The loss at the best point so far, plus the change since, by the trapezoid rule if credible."""

    def __init__(self, closure: Callable, parameters: dict[str, Tensor]) -> None:
        self._closure, self._parameters = closure, list(parameters.values())
        self._best: _Point | None = None

    def __call__(self, **kwargs: Any) -> tuple[Tensor, Any]:
        value, gradients = self._closure(**kwargs)
        pairs = zip(gradients, self._parameters, strict=True)
        gradient = torch.cat([(torch.zeros_like(p) if g is None else g).flatten().double() for g, p in pairs])
        position = torch.cat([parameter.detach().flatten().double() for parameter in self._parameters])
        estimate = loss = float(value.detach())
        if (best := self._best) is not None:
            change = estimate - best.estimate
            trapezoid = float((position - best.position) @ (gradient + best.gradient)) / 2
            loss = best.loss + (trapezoid if abs(trapezoid - change) < _DISAGREEMENT else change)
        if math.isfinite(loss) and (best is None or loss < best.loss):
            self._best = _Point(position, gradient, estimate, loss)
        return torch.tensor(loss, dtype=torch.float64, device="cpu"), gradients


def fit_to_resolution(
    mll: Any,
    closure: Callable | None = None,
    parameters: dict[str, Tensor] | None = None,
    options: dict[str, Any] | None = None,
    **kwargs: Any,
) -> Any:
    parameters = parameters or get_parameters(mll, requires_grad=True)
    closure = _ConsistentLoss(closure or get_loss_closure_with_grads(mll, parameters), parameters)
    if kwargs.get("method", "L-BFGS-B") == "L-BFGS-B":
        options = _DEFAULTS | (options or {})
    best = math.inf
    for _ in range(_RESTARTS):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`scipy_minimize` terminated", OptimizationWarning)
            result = fit_gpytorch_mll_scipy(mll, parameters, closure=closure, options=options, **kwargs)
        if result.status is not OptimizationStatus.FAILURE:
            return result
        if not math.isfinite(result.fval):
            break
        if result.fval > best - _RESOLUTION:
            message = "Converged to the resolution of the estimated marginal likelihood."
            return dataclasses.replace(result, status=OptimizationStatus.SUCCESS, message=message)
        best = result.fval
    warnings.warn(f"The fit failed: {result.message}", OptimizationWarning, stacklevel=2)
    return result
