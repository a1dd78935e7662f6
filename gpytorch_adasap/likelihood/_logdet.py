"""The log-determinant from scratch: an exact part from a preconditioner, and the rest from probes."""

import math
import time
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._columns import Columns
from ..solvers._adasap import Adasap, PreparedAdasap
from ..solvers._adasap._blocks import BlockPlan
from ..solvers._adasap._sizes import automatic_sizes, enlarged
from ..solvers._solve import solving
from ..system._system import System
from ._continuation import log_distances
from ._lanczos import Effort, lanczos
from ._preconditioner import LeafPreconditioner

if TYPE_CHECKING:
    from ._sparse_logdet import SparseLogdet

_EXACT_TRACE_ROWS = 128  # Up to here, there is a probe for each row.
_DISTORTION = 0.35  # Spread of the log-ratios of distances, beyond which old leaves are no longer compact.
_KEPT_PLANS = 32
_PATIENCE = 48  # Lanczos steps, after which larger leaves and more pivots are the quicker way.
_FACTOR_BYTES = 1 << 30


def unchecked_dtype(system: System) -> torch.dtype:
    """The precision for products that no float64 residual checks: float32 only if the noise is large."""
    suits_float32 = (
        system.function.is_stable_in_float32 and system.matrix.least_noise > 1e-4 * system.matrix.scale
    )
    return torch.float32 if suits_float32 and not system.refined else torch.float64


def _block_solver(system: System) -> PreparedAdasap:
    """The system's own if it is the default, so that the step's solve finds the blocks factorised."""
    own = system.prepared_solver()
    if isinstance(own, PreparedAdasap) and own.settings == Adasap():
        return own
    return PreparedAdasap(Adasap(), system.matrix)


class LogdetEstimator:
    """Keeps its probes and leaves between calls, so that its value is a smooth function of the parameters."""

    def __init__(self, system: System) -> None:
        size = system.size
        count = system.options.num_probes or (31 if size < 5000 else 15 if size < 15000 else 7)
        self.seed = system.shards.from_first_rank(system.scope.fixed_seed())
        signs = np.random.default_rng([self.seed, 1]).integers(2, size=(size, count), dtype=np.int8) * 2 - 1
        # A few rows afford one probe each, which makes the trace exact.
        white = np.eye(size) * size**0.5 if size <= _EXACT_TRACE_ROWS else signs
        self.signs = torch.from_numpy(white).to(system.points.device)
        self._plans: list[tuple[list[BlockPlan], ndarray]] = []
        self._sparse: SparseLogdet | None = None

    def _ladder(self, system: System) -> list[BlockPlan]:
        """Plans of growing size: the earliest that suit, so that parameters which come back find theirs."""
        distances, rng = log_distances(system.matrix), np.random.default_rng(self.seed)
        block_size, pivots = automatic_sizes(system.matrix, rng, all_kept=True)
        suitable = (
            number
            for number, (ladder, then) in enumerate(self._plans)
            if np.std(distances - then) < _DISTORTION and len(ladder[0].pivots) >= pivots
        )
        if (number := system.shards.from_first_rank(next(suitable, -1))) >= 0:
            return self._plans[number][0]
        ladder = [BlockPlan.draw(system.size, block_size, pivots, rng)]
        while (larger := enlarged(system.matrix, ladder[-1], rng)) is not None:
            if 8 * system.size * larger.block_size > _FACTOR_BYTES * system.shards.num_ranks:
                break
            ladder.append(larger)
        self._plans = [*self._plans, (ladder, distances)][-_KEPT_PLANS:]
        return ladder

    def _by_leaves(
        self, system: System, dtype: torch.dtype, with_draws: bool
    ) -> tuple[float, Columns | None]:
        solver, options = _block_solver(system), system.options
        for plan in (ladder := self._ladder(system)):
            projections = solver.use_plan(plan, dtype)
            preconditioner = LeafPreconditioner(projections, np.random.default_rng([self.seed, 2]), dtype)
            probes, multiply = (
                preconditioner.correlate(self.signs),
                partial(system.matrix.product, dtype=dtype),
            )
            effort = Effort(options.tolerance, options.max_passes, None if plan is ladder[-1] else _PATIENCE)
            if result := lanczos(multiply, preconditioner.solve, probes, dtype, effort, with_draws):
                break
        assert result is not None
        return preconditioner.logdet + result[0], result[1]

    def _by_vecchia(
        self, system: System, dtype: torch.dtype, with_draws: bool
    ) -> tuple[float, Columns | None] | None:
        from ._sparse_logdet import SparseLogdet  # Importing numba takes a noticeable time.

        self._sparse = self._sparse or SparseLogdet(self.seed)
        if (result := self._sparse(system, self.signs, dtype, with_draws)) is None:
            system.routes.record(math.inf)
        return result

    def __call__(self, system: System, with_draws: bool) -> tuple[float, Tensor]:
        """The value, and if wanted, draws of covariance (K + D)⁻¹."""
        points, dtype, began = system.matrix.points, unchecked_dtype(system), time.perf_counter()
        with solving():
            result = self._by_vecchia(system, dtype, with_draws) if system.is_near_linear else None
            value, draws = result or self._by_leaves(system, dtype, with_draws)
        system.scope.record_logdet(time.perf_counter() - began)
        return value, points[:, :0] if draws is None else draws.collect(points.device)
