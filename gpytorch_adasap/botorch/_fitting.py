"""L-BFGS-B on a marginal likelihood that is an estimate.

Near the optimum the estimate's value and gradient disagree by their own error, and the line search gives
up. BoTorch would take that for a failed fit. Here it is one only if the value is not finite, or if
restarts keep gaining.
"""

import dataclasses
import math
import warnings
from typing import Any

from botorch.exceptions import OptimizationWarning
from botorch.optim.core import OptimizationStatus
from botorch.optim.fit import fit_gpytorch_mll_scipy

_RESTARTS = 10
_RESOLUTION = 5e-4  # In nats a row.


def fit_to_resolution(mll: Any, options: dict[str, Any] | None = None, **kwargs: Any) -> Any:
    if kwargs.get("method", "L-BFGS-B") != "L-BFGS-B":
        return fit_gpytorch_mll_scipy(mll, options=options, **kwargs)
    defaults = {"maxls": 10} if "factr" in (options or {}) else {"maxls": 10, "ftol": 1e-7}
    options, best = {**defaults, **(options or {})}, math.inf
    for _ in range(_RESTARTS):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`scipy_minimize` terminated", OptimizationWarning)
            result = fit_gpytorch_mll_scipy(mll, options=options, **kwargs)
        if result.status is not OptimizationStatus.FAILURE:
            return result
        if not math.isfinite(result.fval):
            break
        if result.fval > best - _RESOLUTION:
            message = "Converged to the resolution of the estimated marginal likelihood."
            return dataclasses.replace(result, status=OptimizationStatus.SUCCESS, message=message)
        best = result.fval
    warnings.warn(f"L-BFGS-B failed: {result.message}", OptimizationWarning, stacklevel=2)
    return result
