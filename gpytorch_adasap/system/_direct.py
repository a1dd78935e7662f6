"""Decides when a posterior's solves go to a Cholesky factor. It counts operations, and reads no clock."""

from functools import cached_property

import numpy as np
import torch

from ..context._options import Options
from ..matrix._matrix import KernelMatrix
from ..solvers._cholesky import CholeskyFactor
from ..support._checks import IndefiniteError

# Only a user who has lowered `min_size` gets here with fewer rows, and then wants the iterative solver.
_LEAST_ROWS = 4096
# Costs, in the time of one float64 operation of a matrix product for each entry of the kernel matrix.
_ENTRY, _PASS_COLUMN = 50.0, 1.4  # Evaluating the kernel in a pass, and each column's share of that pass.
_UNCOMPILED = 4  # An entry costs at least so much more on the torch back end.
_BLOCK_ROWS = 1000  # A pass's block solves cost as much as this many more entries in each row.
_READING, _DIRECT_COLUMN = 30.0, 2.0  # Reading the factor twice, and each column's two substitutions.
_PLAIN_SOLVES, _PLAIN_COLUMNS = 3, 200  # A mean, variances and a few samples always stay matrix-free.
_USUAL_PASSES = 8.0
_NEGLIGIBLE = 1e-6  # Of the kernel's scale: about what passes skip.


def allows_cholesky(options: Options, size: int) -> bool:
    """A user who names a solver, back end, devices, ranks or a checkpoint gets the iterative solver."""
    named = (options.solver, options.devices, options.process_group, options.checkpoint)
    return (
        _LEAST_ROWS <= size <= options.max_cholesky_size
        and all(value is None for value in named)
        and options.backend == "auto"
    )


class CholeskyChoice:
    """Factorises once iterating has cost, or is about to cost, as much more as the factor does.

    By this model, a long run of solves takes at most twice as long as by the better method.
    """

    def __init__(self, matrix: KernelMatrix, keep: bool) -> None:
        """Unless it may `keep` a factor, each solve has to repay one of its own."""
        self._matrix, self._keep = matrix, keep
        self._factor: CholeskyFactor | None = None
        self._passes, self._lost, self._is_singular = _USUAL_PASSES, 0.0, False
        self._solves = 0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_factor": None}

    @cached_property
    def _density(self) -> float:
        """The share of entries that a pass evaluates, with its block solves counted as more."""
        matrix, share = self._matrix, 1.0
        if matrix.can_skip:
            rows = np.linspace(0, matrix.size - 1, 512).astype(np.int64)
            block = matrix.block(rows[::8], rows, torch.float64)
            share = float((block.abs() > _NEGLIGIBLE * matrix.scale).double().mean())
        return share + _BLOCK_ROWS / matrix.size

    def _saving(self, columns: int) -> float:
        entry = _ENTRY * (_UNCOMPILED if self._matrix.backend_name == "torch" else 1)
        iterative = self._passes * self._density * (entry + _PASS_COLUMN * columns)
        return iterative - _READING - _DIRECT_COLUMN * columns

    def factor_for(self, columns: int) -> CholeskyFactor | None:
        """The factor, if it should serve so many columns."""
        if self._factor is not None or self._is_singular:
            return self._factor
        is_plain = self._solves < _PLAIN_SOLVES and columns < _PLAIN_COLUMNS
        if is_plain or self._lost + self._saving(columns) < self._matrix.size / 3 + _ENTRY:
            return None
        try:
            factor = CholeskyFactor(self._matrix)
        except IndefiniteError:  # The iterative solver may still get by, and warns if it does not.
            self._is_singular = True
            return None
        self._factor = factor if self._keep else None
        return factor

    def expect(self, columns: int) -> None:
        """Hear of columns that will come a few at a time."""
        if self._keep:
            self.factor_for(columns)

    def record(self, columns: int, passes: float) -> None:
        """Hear of an iterative solve."""
        self._passes, self._solves = max(passes, 1.0), self._solves + 1
        if self._keep and self._solves > 1:  # The first is the mean's, which will not come again.
            self._lost += max(0.0, self._saving(columns))
