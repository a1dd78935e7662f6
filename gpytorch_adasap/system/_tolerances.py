"""How small each column's residual has to be.

The user's `tolerance` bounds all of them but the checks of variances, which follow `variance_tolerance`.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..context._options import Options
from ..matrix._noise import Noise
from ..policy._precision import FOLLOWED_NOISE, LEAST_TOLERANCE
from ..solvers._solve import Solution, WarmStart
from ..support._purpose import Purpose
from ._accuracy import TYPICAL_ROW, PredictionLimits
from ._system import System

_NOISE_SHARE = 0.05
_DRAWS_SLACK = 1.25, 3.0  # For rows and cells. An error in draws reaches their variance only as its square.


class FurtherColumns(NamedTuple):
    """Right-hand sides that may join the mean's solve, in which a pass then evaluates the kernel for both."""

    rhs: Tensor
    tolerances: ndarray
    start: Tensor


def followed_noise(system: System) -> Noise:
    """The noise, raised where it is too small for tolerances to follow it."""
    return system.matrix.noise.at_least(FOLLOWED_NOISE * system.matrix.scale)


def tolerances_for(
    system: System, rhs: Tensor, allowed: Tensor | float, at_most: float | None = None
) -> ndarray:
    """The user's tolerance or `at_most`, tightened until each residual's norm is under `allowed`."""
    shares, tolerance = allowed / rhs.detach().double().norm(dim=0), at_most or system.options.tolerance
    return shares.nan_to_num(1.0).clamp(min(tolerance, LEAST_TOLERANCE), tolerance).cpu().numpy()


def noise_tolerances(system: System, rhs: Tensor, share: float = _NOISE_SHARE) -> ndarray:
    """Tolerances that also keep the residual to a share of the noise's standard deviation."""
    precision = (1 / followed_noise(system).variances).mean()
    return tolerances_for(system, rhs, share * (system.size / precision).sqrt())


def solve_for_mean(system: System, targets: Tensor, start: WarmStart | None) -> Solution:
    """Solve until the predicted mean is right in standard deviations of the posterior."""
    tolerances, limits = _for_predictions(system, targets, 1, 1)
    return system.solve(targets, "mean", tolerances, start, limits=limits)


def solve_beside_mean(system: System, targets: Tensor, further: FurtherColumns) -> Solution:
    """The same from no start, with further columns last. The mean's limits do not bind those."""
    tolerances, limits = _for_predictions(system, targets, 1, 1)
    rhs = torch.cat([targets.detach().double(), further.rhs], 1)
    start = torch.cat([torch.zeros_like(rhs[:, : targets.shape[1]]), further.start], 1)
    both = np.append(tolerances, further.tolerances)
    return system.solve(rhs, "mean", both, start, limits=limits, unlimited=further.rhs.shape[1])


def solve_for_draws(
    system: System, observed: Tensor, purpose: Purpose, start: WarmStart | None, seed: int
) -> Solution:
    """The same for noisy observations of prior draws, which need less accuracy."""
    tolerances, limits = _for_predictions(system, observed, *_DRAWS_SLACK)
    return system.solve(observed, purpose, tolerances, start, seed=seed, limits=limits)


def _for_predictions(
    system: System, rhs: Tensor, row_slack: float, cell_slack: float
) -> tuple[ndarray, PredictionLimits]:
    """The tolerances to start from, and the limits. A looser `tolerance` loosens both in proportion."""
    looseness = max(1.0, system.options.tolerance / Options().tolerance)
    rows, cells = looseness * row_slack, looseness * cell_slack
    limits = PredictionLimits(system.matrix, system.crowding, system.trial_rows, rows, cells)
    return noise_tolerances(system, rhs, rows * TYPICAL_ROW), limits
