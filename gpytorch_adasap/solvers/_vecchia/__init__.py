"""Conjugate gradients with a sparse inverse-Cholesky preconditioner, after Vecchia.

Each row is predicted from a few near rows that come before it in a random order. The errors of those
predictions are nearly independent, so scaling them whitens the matrix. Where many noisy rows crowd together,
a few of them say little. So the predictions are made among *sites*: averages of such rows, or single rows.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from ...matrix._columns import Columns
from ...matrix._matrix import KernelMatrix
from ...support._checks import check_integer
from ...support._devices import CPU
from .._conjugate import ConjugateGradients
from .._protocol import Iteration, Job, PreparedSolver, Solver

if TYPE_CHECKING:
    from ._factor import InverseFactor
    from ._pattern import Pattern

_ERROR_SHARE = 0.15  # Of the residual that a solve aims at: what the split product's error may add.
_MOST_NEIGHBOURS = 224  # Up to which a factor grows by itself.
_NEARLY = 3  # A residual within this factor of its goal is not worth a new start.
# The most by which one start aims to cut the residual. Beyond it, starting again from the true residual is
# quicker than finer products at every pass.
FINEST_GAIN = 1e-4
USUAL_PASSES = 12


@dataclass(frozen=True, kw_only=True)
class Vecchia(Solver):
    """Conjugate gradients with a sparse preconditioner. With up to three inputs, its time is near-linear.

    Args:
        neighbours: The rows from which the preconditioner predicts each row. It holds that many values a row,
            rounded up to a multiple of 4. By default, 28 or 56, and more if the solve is slow.
    """

    neighbours: int | None = None

    def __post_init__(self) -> None:
        if self.neighbours is not None:
            check_integer("neighbours", self.neighbours, 1)

    def _prepare(self, matrix: KernelMatrix) -> "PreparedVecchia":
        return PreparedVecchia(self, matrix)


class PreparedVecchia(PreparedSolver):
    """Keeps the factor from one solve to the next."""

    def __init__(self, settings: Vecchia, matrix: KernelMatrix) -> None:
        self.settings, self._matrix = settings, matrix
        self.factor: InverseFactor | None = None

    def use_pattern(self, pattern: "Pattern") -> "InverseFactor":
        """Take the factor with these neighbours from now on."""
        from ._factor import InverseFactor  # Importing numba takes a noticeable time.

        self.factor = InverseFactor(self._matrix, pattern)
        return self.factor

    def factorise(self, neighbours: int | None, rng: np.random.Generator) -> "InverseFactor":
        return self.use_pattern(self.find_pattern(neighbours, int(rng.integers(2**62))))

    def find_pattern(self, neighbours: int | None, seed: int | list[int]) -> "Pattern":
        """It has a generator of its own, since ranks may round their way to patterns of different sizes."""
        from ._pattern import Pattern

        return Pattern.find(self._matrix, neighbours, np.random.default_rng(seed))

    def start(self, job: Job, weights: Columns, residual: Columns) -> Iteration:
        factor = self.factor or self.factorise(self.settings.neighbours, job.rng)
        return _Iteration(job, self, factor, weights, residual)


class _Products:
    """One iteration's products, whose error suits its goals.

    It stands apart from the iteration, whose vectors a reference cycle would keep alive after the solve.
    """

    def __init__(self, job: Job, residual: Columns, largest_error: float) -> None:
        self._job, self._largest_error = job, largest_error
        self._goals = np.maximum(job.goals, FINEST_GAIN * residual.norms())
        self._error: float | None = None

    def __call__(self, direction: Columns) -> Columns:
        if self._error is None:  # The first direction is about the whole change in the weights.
            allowed = _ERROR_SHARE * float((self._goals / direction.norms().clip(min=1e-300)).min())
            self._error = min(allowed, self._largest_error)
        return self._job.product(direction, self._job.dtype, self._error, USUAL_PASSES)


class _Iteration(ConjugateGradients):
    """Doubles the neighbours when it is slow."""

    def __init__(
        self, job: Job, solver: PreparedVecchia, factor: "InverseFactor", weights: Columns, residual: Columns
    ) -> None:
        products = _Products(job, residual, factor.largest_error)
        super().__init__(products, factor.precondition, weights, residual)
        self._job, self._solver, self._factor, self._goals = job, solver, factor, job.goals
        self._passes = 0

    def advance(self, allowance: ndarray) -> float:
        sites, neighbours = self._factor.shape
        # A factor of twice the neighbours costs about as many passes as this one has neighbours.
        if self._passes == neighbours and self._solver.settings.neighbours is None:
            room = self._job.matrix.shards.room_for("sparse factor", CPU)
            fits = 8 * 2 * neighbours * sites <= room  # A weight and an index each.
            may_grow = fits and 2 * neighbours <= _MOST_NEIGHBOURS
            if may_grow and (self.residual.norms() > _NEARLY * self._goals).any():
                self._factor, self._passes = self._solver.factorise(2 * neighbours, self._job.rng), 0
                self.restart(self._factor.precondition)
        self._passes += 1
        return super().advance(allowance)

    def keep(self, columns: ndarray) -> None:
        super().keep(columns)
        self._goals = self._goals[columns]
