"""A direct solver, for a matrix that fits in memory and is asked for hundreds of columns."""

import time

import numpy as np
import torch
from torch import Tensor

from ..matrix._matrix import KernelMatrix
from ..report import SolveReport
from ..support._checks import IndefiniteError
from ._solve import Solution, solving

_PANEL = 512
_CHECKED_ROWS = 128


class CholeskyFactor:
    """The lower factor of K + D in float64, as panels of columns, which take half the matrix's memory."""

    def __init__(self, matrix: KernelMatrix) -> None:
        """Raises `IndefiniteError` if the matrix has no factor without jitter."""
        began, self._matrix = time.perf_counter(), matrix
        # Each panel is transposed, and runs from its diagonal block to the last row.
        self._panels: list[Tensor] = []
        with solving():
            for first in range(0, matrix.size, _PANEL):
                self._panels.append(self._next_panel(np.arange(first, matrix.size)))
        self._unreported_seconds = time.perf_counter() - began

    def _next_panel(self, rows: np.ndarray) -> Tensor:
        own = rows[:_PANEL]
        panel = self._matrix.block(own, rows, torch.float64).contiguous()
        panel.diagonal().add_(self._matrix.noise_at(own))
        for earlier in self._panels:
            below = earlier[:, -len(rows) :]
            panel.addmm_(below[:, : len(own)].T, below, alpha=-1)
        corner, failed = torch.linalg.cholesky_ex(panel[:, : len(own)])
        if failed:
            raise IndefiniteError("The kernel matrix plus noise is numerically singular.")
        panel[:, len(own) :] = torch.linalg.solve_triangular(corner, panel[:, len(own) :], upper=False)
        panel[:, : len(own)] = corner.T
        return panel

    def _substitute(self, rhs: Tensor) -> Tensor:
        weights = rhs.to(self._panels[0], copy=True, memory_format=torch.contiguous_format)
        steps = [
            (*panel.tensor_split([len(panel)], dim=1), *weights[-panel.shape[1] :].tensor_split([len(panel)]))
            for panel in self._panels
        ]
        for corner, beside, own, later in steps:
            own.copy_(torch.linalg.solve_triangular(corner.T, own, upper=False))
            later.addmm_(beside.T, own, alpha=-1)
        for corner, beside, own, later in reversed(steps):
            own.copy_(torch.linalg.solve_triangular(corner, own.addmm_(beside, later, alpha=-1), upper=True))
        return weights

    def solve(self, rhs: Tensor, tolerances: np.ndarray) -> Solution:
        """The weights, with a report on the residual at a sample of rows. The first includes the set-up."""
        began, matrix = time.perf_counter(), self._matrix
        with solving():
            weights = self._substitute(rhs)
            rows = np.arange(0, matrix.size, max(1, matrix.size // _CHECKED_ROWS))
            image = matrix.local_rows_product(rows, weights).to(rhs.device)
            norms = (rhs[rows] - image).norm(dim=0) * (matrix.size / len(rows)) ** 0.5
            errors = (norms / rhs.double().norm(dim=0).clamp(min=1e-300)).cpu().numpy()
            weights = weights.to(rhs.device)
        seconds, self._unreported_seconds = time.perf_counter() - began + self._unreported_seconds, 0.0
        report = SolveReport(0.0, float(errors.max()), bool((errors <= tolerances).all()), seconds, ())
        no_start = weights.new_full(weights.shape[1:], torch.nan)
        return Solution(weights, weights.new_zeros(()).expand_as(weights), report, False, False, no_start)
