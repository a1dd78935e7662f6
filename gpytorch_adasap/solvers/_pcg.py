"""Nyström-preconditioned conjugate gradients, one of the paper's two baselines."""

from dataclasses import dataclass

import torch
from numpy import ndarray
from torch import Tensor

from .._checks import check_integer
from .._linalg import cholesky, safe_ratio
from ..matrix._columns import Columns
from ..matrix._matrix import KernelMatrix
from ._nystrom import Apply, woodbury
from ._protocol import Iteration, Job, PreparedSolver, Solver

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, kw_only=True)
class PCG(Solver):
    """Conjugate gradients in each column, with float64 recurrences and a column Nyström preconditioner.

    Args:
        rank: Of the preconditioner, which holds n × rank float64 values. 0 gives plain conjugate gradients.
    """

    rank: int = 100

    def __post_init__(self) -> None:
        check_integer("rank", self.rank, 0)

    def _prepare(self, matrix: KernelMatrix) -> PreparedSolver:
        return _PreparedPCG(min(self.rank, matrix.size))


class _PreparedPCG(PreparedSolver):
    """Keeps the preconditioner from one solve to the next."""

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._precondition: Apply | None = None

    def start(self, job: Job, weights: Columns, residual: Columns) -> Iteration:
        if self._precondition is None:
            self._precondition = _preconditioner(job, self._rank)
        return _Conjugate(job, self._precondition, weights, residual)


def _preconditioner(job: Job, rank: int) -> Apply:
    """Sampled columns cost n × rank entries, where a Gaussian sketch would cost a whole pass."""
    matrix = job.matrix
    if rank == 0:
        return torch.clone
    pivots = job.rng.choice(matrix.size, rank, replace=False)
    factor = cholesky(matrix.block(pivots, pivots, torch.float64), matrix.scale)
    root = matrix.points.new_empty(matrix.size, rank)
    for rows in torch.arange(matrix.size, device="cpu").split(_ROWS_AT_ONCE):
        cross = matrix.block(rows.numpy(), pivots, torch.float64)
        root[rows] = torch.linalg.solve_triangular(factor.T, cross, upper=True, left=False).to(root.device)
    diagonal = matrix.function.paired(matrix.coefficients, matrix.points, matrix.points)
    unexplained = (diagonal - root.norm(dim=1).square()).clamp(min=0)
    return woodbury(root, matrix.noise + unexplained)


class _Conjugate:
    """The `Iteration` of conjugate gradients. Each step is one pass."""

    def __init__(self, job: Job, precondition: Apply, weights: Columns, residual: Columns) -> None:
        self._job, self._precondition = job, precondition
        self.weights, self.residual = weights, residual
        self._last: tuple[Columns, Columns, Tensor] | None = None

    def advance(self, allowance: ndarray) -> float:
        matrix = self._job.matrix
        direction = matrix.placement.scatter(self._precondition(self.residual.collect(matrix.points.device)))
        if self._last is not None:
            # Conjugating explicitly withstands rounded products better than the classical ratio does.
            old_direction, old_image, old_energy = self._last
            direction.add_(old_direction, -safe_ratio(direction.dot(old_image), old_energy))
        image = matrix.product(direction, self._job.dtype)
        energy = direction.dot(image)
        length = safe_ratio(direction.dot(self.residual), energy)
        self.weights.add_(direction, length)
        self.residual.add_(image, -length)
        self._last = direction, image, energy
        return 1.0

    def keep(self, columns: ndarray) -> None:
        self.weights, self.residual = self.weights.select(columns), self.residual.select(columns)
        if self._last is not None:
            direction, image, energy = self._last
            self._last = direction.select(columns), image.select(columns), energy[columns]
