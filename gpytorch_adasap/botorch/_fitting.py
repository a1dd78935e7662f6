"""Our side of `fit_gpytorch_mll`: it goes to `fit`, or to a line search if only a closure tells its loss."""

import time
from collections.abc import Callable
from typing import Any

import botorch.fit
from botorch.optim.core import OptimizationResult, OptimizationStatus
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from ..context._scope import Scope, current_scope
from ..fitting._coordinates import Bounds
from ..fitting._fit import MAX_STEPS, run_fit
from ..fitting._objective import read
from ..hooks._routing import training_size
from ..support._checks import Unsupported
from ._line_search import line_search

_QUICKER_FROM = 1024  # Rows from which our steps, by Cholesky at first, beat stock code by a wide margin.


def _is_served(mll: MarginalLogLikelihood, scope: Scope, least: int) -> bool:
    """Whether we can estimate this likelihood, or one of those that it sums, and it has so many rows."""
    if parts := getattr(mll, "mlls", ()):
        return any(_is_served(part, scope, least) for part in parts)
    model = mll.model
    if not (isinstance(model, ExactGP) and model.train_inputs and training_size(model) >= max(1, least)):
        return False
    try:
        read(mll.train(), scope)
    except Unsupported:
        return False
    return True


def _fit(
    original: Callable, mll: MarginalLogLikelihood, *args: object, **kwargs: object
) -> MarginalLogLikelihood:
    """Put one of our optimisers in place of the default one."""
    default, scope = botorch.fit.fit_gpytorch_mll_scipy, current_scope()
    if scope is not None and kwargs.get("optimizer", default) is default:
        given = kwargs.get("optimizer_kwargs") or {}
        assert isinstance(given, dict)
        closures = kwargs.get("closure"), kwargs.get("closure_kwargs"), given.get("closure_kwargs")
        is_plain = type(mll) is ExactMarginalLogLikelihood and all(own is None for own in closures)
        least = scope.options.min_size if scope.options.is_given("min_size") else _QUICKER_FROM
        if is_plain and given.get("method", "L-BFGS-B") == "L-BFGS-B" and _is_served(mll, scope, least):
            kwargs["optimizer"] = _newton
        elif _is_served(mll, scope, scope.options.min_size):
            kwargs["optimizer"] = line_search
    return original(mll, *args, **kwargs)


def _newton(
    mll: ExactMarginalLogLikelihood,
    parameters: dict[str, Tensor] | None = None,
    bounds: Bounds | None = None,
    closure: Callable | None = None,
    closure_kwargs: None = None,
    method: str = "L-BFGS-B",
    options: dict[str, Any] | None = None,
    callback: Callable | None = None,
    timeout_sec: float | None = None,
) -> OptimizationResult:
    """Stands in for `fit_gpytorch_mll_scipy`, and takes its arguments. A `closure` is BoTorch's default."""
    began, scope, steps = time.monotonic(), current_scope(), 0
    assert scope is not None
    if parameters is None:
        parameters = {name: own for name, own in mll.named_parameters() if own.requires_grad}
    problems = read(mll, scope).problems
    size, outputs = problems[0].system.size, sum(problem.targets.shape[1] for problem in problems)

    def result(value: float, status: OptimizationStatus) -> OptimizationResult:
        return OptimizationResult(steps, -value * outputs, status, runtime=time.monotonic() - began)

    def listener(rows: int, value: float) -> bool:
        nonlocal steps
        steps += rows == size
        try:
            if callback is not None and rows == size:  # The losses of subsets would not compare.
                callback(parameters, result(value, OptimizationStatus.RUNNING))
        except StopIteration:
            return False
        return timeout_sec is None or time.monotonic() - began < timeout_sec

    limits = [(options or {}).get(name) for name in ("maxiter", "maxfun")]
    most = min(filter(None, limits), default=MAX_STEPS)
    try:
        report, value = run_fit(mll, scope, parameters, most, bounds, listener)
    except Unsupported:  # It has no curvature, but it has a gradient.
        other = line_search if size >= scope.options.min_size else botorch.fit.fit_gpytorch_mll_scipy
        return other(mll, parameters, bounds, closure, closure_kwargs, method, options, callback, timeout_sec)
    return result(value, OptimizationStatus.SUCCESS if report.converged else OptimizationStatus.STOPPED)
