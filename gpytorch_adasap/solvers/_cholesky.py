"""A direct solver, for a matrix that fits in memory and is asked for hundreds of columns."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._columns import Columns
from ..matrix._matrix import KernelMatrix
from ..support._checks import IndefiniteError
from ._protocol import Iteration, Job, PreparedSolver, Solver

_PANEL = 512


@dataclass(frozen=True)
class Cholesky(Solver):
    """Only the cost model picks it, since its memory is quadratic."""

    dtype: torch.dtype = torch.float64  # The factor's, for as long as the solve's products are no finer.

    def _prepare(self, matrix: KernelMatrix) -> PreparedSolver:
        return _PreparedCholesky(self.dtype)


class _PreparedCholesky(PreparedSolver):
    is_direct = True

    def __init__(self, dtype: torch.dtype) -> None:
        self._factor: CholeskyFactor | None = None
        self._dtype = dtype

    def start(self, job: Job, weights: Columns, residual: Columns) -> Iteration:
        if self._factor is None or self._dtype.itemsize < job.dtype.itemsize:
            self._factor, self._dtype = None, torch.promote_types(self._dtype, job.dtype)
            self._factor = CholeskyFactor(job.matrix, self._dtype)
        return _Substitution(self._factor, job.matrix, weights, residual)


@dataclass
class _Substitution:
    """An `Iteration` of one step, which takes no product and leaves no residual but rounding."""

    factor: "CholeskyFactor"
    matrix: KernelMatrix
    weights: Columns
    residual: Columns

    def advance(self, allowance: ndarray) -> float:
        change = self.factor.solve(self.residual.collect(self.matrix.shards.main_device))
        self.weights.add_(self.matrix.placement.scatter(change))
        self.residual.mul_(0.0)
        return 0.0

    def keep(self, columns: ndarray) -> None:
        self.weights, self.residual = self.weights.select(columns), self.residual.select(columns)


class CholeskyFactor:
    """The lower factor of K + D, as panels of columns, which take half the matrix's memory."""

    def __init__(self, matrix: KernelMatrix, dtype: torch.dtype = torch.float64) -> None:
        """Raises `IndefiniteError` if the matrix has no factor without jitter."""
        # Each panel is transposed, and runs from its diagonal block to the last row.
        self._panels: list[Tensor] = []
        self._dtype = dtype
        for first in range(0, matrix.size, _PANEL):
            self._panels.append(self._next_panel(matrix, np.arange(first, matrix.size)))

    def _next_panel(self, matrix: KernelMatrix, rows: ndarray) -> Tensor:
        own = rows[:_PANEL]
        panel = matrix.noise_at(own).add_to(matrix.block(own, rows, self._dtype).contiguous())
        for earlier in self._panels:
            below = earlier[:, -len(rows) :]
            panel.addmm_(below[:, : len(own)].T, below, alpha=-1)
        corner, failed = torch.linalg.cholesky_ex(panel[:, : len(own)])
        if failed:
            raise IndefiniteError("The kernel matrix plus noise is numerically singular.")
        panel[:, len(own) :] = torch.linalg.solve_triangular(corner, panel[:, len(own) :], upper=False)
        panel[:, : len(own)] = corner.T
        return panel

    def solve(self, columns: Tensor) -> Tensor:
        """In float64. It may overwrite its argument."""
        columns = columns.to(self._dtype)
        steps = [
            (*panel.tensor_split([len(panel)], dim=1), *columns[-panel.shape[1] :].tensor_split([len(panel)]))
            for panel in self._panels
        ]
        for corner, beside, own, later in steps:
            own.copy_(torch.linalg.solve_triangular(corner.T, own, upper=False))
            later.addmm_(beside.T, own, alpha=-1)
        for corner, beside, own, later in reversed(steps):
            own.copy_(torch.linalg.solve_triangular(corner, own.addmm_(beside, later, alpha=-1), upper=True))
        return columns.double()
