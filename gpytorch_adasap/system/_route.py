"""Chooses between the dense and the near-linear route. It counts operations, and reads no clock."""

import math
import warnings
from typing import NamedTuple

from linear_operator.utils.warnings import PerformanceWarning

from ..backends._choice import SPLIT_COMPANIONS
from ..context._options import Options
from ..kernels._formula_kernel import FormulaKernel
from ..kernels._function import KernelFunction
from ..matrix._matrix import KernelMatrix
from ..solvers._adasap import Adasap
from ..solvers._protocol import Solver
from ..solvers._vecchia import FINEST_GAIN, USUAL_PASSES, Vecchia

_MOST_INPUTS = 3  # With more, near rows no longer screen off the far ones.
_DENSE_ROWS = 16_384  # Up to here, a solve gains too little to repay compiling more loops.
# Nanoseconds a row, as the split product counts them: once, for each column of a pass, and for a dense pass.
_FACTOR, _PRECONDITIONING, _BLOCKS, _BLOCKS_COLUMN = 8000.0, 100.0, 5000.0, 60.0
_DENSE_PASSES = 8
_SHARED_COLUMNS = 64  # About so many are solved together.


class Route(NamedTuple):
    solver: Solver
    patience: float = math.inf  # Passes, after which ADASAP takes over.


def may_split(options: Options, function: KernelFunction, size: int) -> bool:
    """Whether products may go to the split back end. Any named solver but `Vecchia` keeps the dense ones."""
    if not isinstance(function, FormulaKernel):
        return False
    if options.solver is None:
        return (
            options.backend in SPLIT_COMPANIONS and size > _DENSE_ROWS and function.num_inputs <= _MOST_INPUTS
        )
    return isinstance(options.solver, Vecchia)


class RouteChoice:
    """The user's solver, or else the one that should be quickest. Every rank gets the same."""

    def __init__(self, options: Options, matrix: KernelMatrix) -> None:
        self._matrix, self._named, self._max_passes = matrix, options.solver, options.max_passes
        if isinstance(self._named, Vecchia) and not isinstance(matrix.function, FormulaKernel):
            message = f"Vecchia needs a fast-path kernel, so Adasap solves with {matrix.function.name}."
            warnings.warn(message, PerformanceWarning, stacklevel=2)
            self._named = Adasap()
        # About what a solve will ask for. Its weights are of the order of 1 over the noise's root.
        noise = max(matrix.least_noise, 1e-6 * matrix.scale)
        self._error = 0.1 * max(options.tolerance, FINEST_GAIN) * math.sqrt(matrix.scale * noise)
        self._passes: float = USUAL_PASSES
        self._affordable: dict[int, int] = {}

    def _passes_for_a_dense_solve(self, columns: int) -> int:
        """How many near-linear passes cost as much."""
        matrix, split = self._matrix, self._matrix.split
        if split is None:
            return 0
        own = -(-columns // matrix.shards.num_ranks)
        one_pass = split.kernel.cost(self._error, own, USUAL_PASSES) + _PRECONDITIONING * own * matrix.size
        blocks = (_BLOCKS + _BLOCKS_COLUMN * columns) * matrix.size / matrix.shards.dense_speed
        dense = _DENSE_PASSES * (split.kernel.dense_cost(columns) + blocks)
        return matrix.shards.from_first_rank(int((dense - _FACTOR * matrix.size) / one_pass))

    def for_columns(self, columns: int) -> Route:
        if self._named is not None:
            return Route(self._named)
        if (columns := min(columns, _SHARED_COLUMNS)) not in self._affordable:
            self._affordable[columns] = self._passes_for_a_dense_solve(columns)
        if (affordable := self._affordable[columns]) < self._passes:
            return Route(Adasap())
        return Route(Vecchia(), max(4 * USUAL_PASSES, min(affordable, self._max_passes * 2 / 3)))

    def record(self, passes: float) -> None:
        """Hear how many passes `Vecchia` took. They are infinite if it gave up."""
        self._passes = max(passes, USUAL_PASSES / 2)
