"""Nyström-preconditioned conjugate gradients, one of the paper's two baselines."""

from dataclasses import dataclass
from functools import partial

import torch

from ..matrix._columns import Columns
from ..matrix._matrix import KernelMatrix
from ..support._checks import check_integer
from ..support._linalg import cholesky
from ._conjugate import ConjugateGradients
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
        matrix, apply = job.matrix, self._precondition

        def precondition(residual: Columns) -> Columns:
            return matrix.placement.scatter(apply(residual.collect(matrix.points.device)))

        return ConjugateGradients(partial(job.product, dtype=job.dtype), precondition, weights, residual)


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
    return woodbury(root, matrix.noise.variances + unexplained)
