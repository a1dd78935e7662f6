"""The log-determinant on the near-linear route: that of Vecchia's factor, and the rest by Lanczos."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._columns import Columns
from ..solvers._vecchia import USUAL_PASSES, PreparedVecchia
from ..solvers._vecchia._factor import InverseFactor
from ..solvers._vecchia._pattern import Pattern
from ..support._checks import IndefiniteError
from ..system._system import System
from ._continuation import position
from ._lanczos import Effort, lanczos
from ._preconditioner import SINGULAR, SINGULAR_MESSAGE

# The distance between two matrices' positions, beyond which one's pattern does not suit the other.
_FAR = 0.7
_PATTERN_BYTES = 1 << 28


def _suits(here: ndarray, then: ndarray) -> bool:
    return bool(np.abs(here - then).sum() < _FAR)


class SparseLogdet:
    """Keeps its patterns between calls, so that its value is a smooth function of the parameters."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._patterns: list[tuple[Pattern, ndarray]] = []
        self._slow_at: list[ndarray] = []  # The positions at which Lanczos did not settle in time.

    def _pattern(self, system: System, here: ndarray, neighbours: int | None) -> Pattern:
        """The earliest that suits, so that parameters which come back find theirs."""
        suitable = (number for number, (_, then) in enumerate(self._patterns) if _suits(here, then))
        if (number := system.shards.from_first_rank(next(suitable, -1))) >= 0:
            return self._patterns[number][0]
        pattern = Pattern.find(system.matrix, neighbours, np.random.default_rng([self._seed, 2]))
        kept = max(2, _PATTERN_BYTES // (128 * system.size))
        self._patterns = [*self._patterns, (pattern, here)][-kept:]
        return pattern

    def __call__(
        self, system: System, signs: Tensor, dtype: torch.dtype, with_draws: bool
    ) -> tuple[float, Columns | None] | None:
        """As `lanczos` gives it. The step's solve then finds the factor made."""
        matrix, options, solver = system.matrix, system.options, system.prepared_solver()
        assert isinstance(solver, PreparedVecchia) and matrix.split is not None
        here = position(matrix)
        if matrix.shards.from_first_rank(int(any(_suits(here, then) for then in self._slow_at))):
            return None
        factor = solver.factor = InverseFactor(
            matrix, self._pattern(system, here, solver.settings.neighbours)
        )
        if matrix.shards.from_first_rank(int(factor.least_variance < SINGULAR * matrix.scale)):
            raise IndefiniteError(SINGULAR_MESSAGE)
        matrix.split.is_cautious, error = True, matrix.split.safe_error

        def whitened(columns: Columns) -> Columns:
            return factor.whiten(matrix.product(factor.transposed(columns), dtype, error, USUAL_PASSES))

        # A sign belongs to a place in the pattern's order, whatever the order of this matrix's rows.
        probes = matrix.placement.scatter(signs[torch.from_numpy(matrix.placement.positions)])
        limit = system.routes.for_columns(1).patience
        patience = None if limit == math.inf else int(limit)
        result = lanczos(
            whitened,
            Columns.clone,
            probes,
            dtype,
            Effort(options.tolerance, options.max_passes, patience),
            with_draws,
        )
        if result is None:
            self._slow_at.append(here)
            return None
        rest, draws = result
        logdet = (
            float(matrix.shards.broadcast(torch.tensor([factor.logdet], dtype=torch.float64, device="cpu")))
            + rest
        )
        return logdet, None if draws is None else factor.transposed(draws)
