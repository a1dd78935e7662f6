"""Evaluates one model's likelihood afresh, at step after step of its training."""

import math
import time
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..matrix._footprint import retried
from ..report import LikelihoodReport
from ..routes._layouts import Layouts
from ..solvers._solve import Solution, solving
from ..support._checks import IndefiniteError
from ..system._system import System
from ..system._tolerances import noise_tolerances
from ._lanczos import by_lanczos
from ._parts import Parts

# Of the weights: enough to steer a fit, whose last solve is checked; checked; or also "steady", as below.
Accuracy = Literal["steering", "checked", "steady"]

_STEERING_ENERGY = 0.15  # In tolerances a row. The value, and the gain of a step, lose a few times as much.
_EXACT_TRACE_ROWS = 128  # Up to here, there is a probe for each row.
_JOINING_COLUMNS = 16  # Up to so many targets share the probes' passes, which gives their solve a start.
_STEADY_SHARE = 0.01  # Of the noise. A residual this small leaves no trace of its warm start in the value.


class LikelihoodEstimator:
    """Keeps its probes and layouts between calls, so that its value is smooth in the parameters."""

    def __init__(self, system: System, probes: int | None = None) -> None:
        """The user's `num_probes` goes before `probes`."""
        size = system.size
        count = system.options.num_probes or probes or (31 if size < 5000 else 15 if size < 15000 else 7)
        self.seed = system.shards.from_first_rank(system.scope.fixed_seed())
        signs = np.random.default_rng([self.seed, 1]).integers(2, size=(size, count), dtype=np.int8) * 2 - 1
        # So few rows afford one probe each, which makes the trace exact.
        white = np.eye(size) * size**0.5 if size <= max(count, _EXACT_TRACE_ROWS) else signs
        self.signs, self._layouts = torch.from_numpy(white).to(system.points.device), Layouts(self.seed)

    def __call__(
        self, system: System, rhs: Tensor, start: Tensor | None, with_draws: bool, accuracy: Accuracy
    ) -> Parts:
        """`start` holds earlier weights."""
        dtype, began = system.unchecked_dtype, time.perf_counter()
        joins = system.route.shares_passes and 0 < rhs.shape[1] <= _JOINING_COLUMNS
        is_enough = joins and accuracy == "steering"
        left = _STEERING_ENERGY * system.options.tolerance if is_enough else math.inf
        joined = rhs if joins else rhs[:, :0]
        system.require_room_for_training(self.signs.shape[1] + joined.shape[1])

        def attempt() -> Parts:
            for problem in system.router.preconditioners(self._layouts, dtype):
                if (
                    parts := by_lanczos(system, problem, self.signs, joined, start, with_draws, left)
                ).is_settled:
                    break
            return parts

        with solving():
            parts = retried(system.shards, attempt)
        error, seconds = parts.logdet_error / (2 * system.size), time.perf_counter() - began
        system.scope.record(LikelihoodReport(error, system.size, self.signs.shape[1], parts.passes, seconds))
        if is_enough or not rhs.shape[1]:
            return parts
        weights, residual, *_ = checked_solve(
            system, rhs, parts.weights if joins else start, accuracy == "steady"
        )
        return parts._replace(weights=weights, residual=residual)


def checked_solve(system: System, rhs: Tensor, start: Tensor | None, steady: bool = False) -> Solution:
    """Raises an error if the matrix is singular. If `steady`, the `start` leaves no trace in the value."""
    tolerances = noise_tolerances(system, rhs, _STEADY_SHARE) if steady else noise_tolerances(system, rhs)
    fits = start is not None and start.shape == rhs.shape
    solution = system.solve(rhs, "likelihood", tolerances, start if fits else None)
    if solution.singular and solution.report.residual > system.options.tolerance:
        raise IndefiniteError("The kernel matrix plus noise is numerically singular. Raise the noise.")
    return solution
