"""Posterior samples for a kernel that has no random features, at a few solves for each.

The prior is drawn at the training rows and the points together, by Lanczos on their whitened matrix. One
solve then conditions it, as it does a path.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from ..likelihood._lanczos import inverse_draws
from ..matrix._noise import Noise
from ..policy._precision import FITTED_NOISE
from ..report import ConvergenceWarning
from ..routes._layouts import Layouts
from ..solvers._solve import solving
from ..system._system import System
from ..system._tolerances import solve_for_draws
from ._repeats import distinct_rows

_JITTER = 0.01  # Of a lower bound on the posterior's variance. It is the points' noise, which samples keep.
_COLUMNS = 32  # Lanczos keeps so many at each of its steps.


@torch.no_grad()
def joint_draws(system: System, points: Tensor, count: int, seed: tuple[int, ...]) -> Tensor:
    """Samples less the posterior mean, one a column."""
    first, inverse = distinct_rows(points)
    matrix, points, rng = system.matrix, points[first], np.random.default_rng(seed)
    jitter = max(_JITTER * float(system.trial_rows.deviations.min()) ** 2, FITTED_NOISE * matrix.scale)
    noise = Noise(torch.cat([matrix.noise.variances, points.new_full((len(points),), jitter)]))
    joint, found = system.on_points(system.function, torch.cat([matrix.points, points]), noise), []
    with solving():
        problem = next(joint.router.preconditioners(Layouts(seed[0]), torch.float64))
    for done in range(0, count, step := joint.columns_that_fit(_COLUMNS)):
        white = torch.from_numpy(rng.standard_normal((joint.size, min(step, count - done))))
        with solving():
            draws, is_settled = inverse_draws(joint, problem, white.to(points.device))
            observed, prior = problem.product(draws).collect(points.device).tensor_split([system.size])
        if not is_settled:
            message = "The prior draws behind these samples had not settled. Raise max_passes, or the noise."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        weights = solve_for_draws(system, observed, "samples", None, seed[0]).weights
        found.append(prior - system.products().multiply(matrix.coefficients, points, matrix.points, weights))
    return torch.cat(found, 1)[inverse]
