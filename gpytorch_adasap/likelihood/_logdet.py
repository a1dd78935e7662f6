"""The log-determinant from scratch: an exact part from a preconditioner, and the rest from probes."""

import time

import numpy as np
import torch
from torch import Tensor

from ..routes._layouts import Layouts
from ..solvers._solve import solving
from ..system._system import System
from ._lanczos import lanczos

_EXACT_TRACE_ROWS = 128  # Up to here, there is a probe for each row.


def unchecked_dtype(system: System) -> torch.dtype:
    """The precision for products that no float64 residual checks."""
    is_risky = system.router.needs_float64 or not system.function.is_stable_in_float32
    return torch.float64 if is_risky else system.matrix.dtype_for("unchecked products")


class LogdetEstimator:
    """Keeps its probes and layouts between calls, so that its value is smooth in the parameters."""

    def __init__(self, system: System) -> None:
        size = system.size
        count = system.options.num_probes or (31 if size < 5000 else 15 if size < 15000 else 7)
        self.seed = system.shards.from_first_rank(system.scope.fixed_seed())
        signs = np.random.default_rng([self.seed, 1]).integers(2, size=(size, count), dtype=np.int8) * 2 - 1
        # A few rows afford one probe each, which makes the trace exact.
        white = np.eye(size) * size**0.5 if size <= _EXACT_TRACE_ROWS else signs
        self.signs = torch.from_numpy(white).to(system.points.device)
        self._layouts = Layouts(self.seed)

    def __call__(self, system: System, with_draws: bool) -> tuple[float, Tensor]:
        """The value, and if wanted, draws of covariance (K + D)⁻¹."""
        points, dtype, began = system.matrix.points, unchecked_dtype(system), time.perf_counter()
        with solving():
            for problem in system.router.preconditioners(self._layouts, self.signs, dtype):
                if result := lanczos(problem, dtype, system.options, with_draws):
                    break
            assert result is not None
            rest, draws = result
            whole = points[:, :0] if draws is None else problem.restore(draws).collect(points.device)
        system.scope.record_logdet(time.perf_counter() - began)
        return problem.logdet + rest, whole
