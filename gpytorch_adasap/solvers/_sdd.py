"""Stochastic dual descent (Lin et al., 2024), one of the paper's two baselines."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..matrix._columns import Columns
from ..matrix._matrix import KernelMatrix
from ..support._checks import check_integer, check_positive
from ._protocol import Iteration, Job, PreparedSolver, Solver
from ._recurrence import Allowance, Recurrence, UpdateRule
from ._uniform_blocks import uniform_blocks


@dataclass(frozen=True, kw_only=True)
class SDD(Solver):
    """Block coordinate descent with momentum and geometric averaging.

    Args:
        step_size: In units of 1 / n. The paper tries 1, 10 and 100. Too large a step diverges.
        block_size: Rows in a block. By default n / 100.
        momentum: Between 0 and 1.
    """

    step_size: float = 10.0
    block_size: int | None = None
    momentum: float = 0.9

    def __post_init__(self) -> None:
        check_positive("step_size", self.step_size)
        check_positive("momentum", self.momentum, below=1)
        if self.block_size is not None:
            check_integer("block_size", self.block_size, 1)

    def _prepare(self, matrix: KernelMatrix) -> PreparedSolver:
        return _PreparedSDD(self)


class _PreparedSDD(PreparedSolver):
    """SDD has no set-up for solves to share."""

    def __init__(self, settings: SDD) -> None:
        self._settings = settings

    def start(self, job: Job, weights: Columns, residual: Columns) -> Iteration:
        return _Descent(self._settings, job, weights, residual)


class _Descent:
    """The `Iteration` of SDD. Its weights are the running average."""

    def __init__(self, solver: SDD, job: Job, weights: Columns, residual: Columns) -> None:
        size, momentum = job.matrix.size, solver.momentum
        self._job, self._block_size = job, min(size, solver.block_size or -(-size // 100))
        self._step_size = solver.step_size / self._block_size
        # Over (W, V): V ← ρV + δ and W ← W + V, with δ taken at W + ρV.
        transition = np.array([[1, momentum], [0, momentum]])
        rule = UpdateRule(transition, np.ones(2), transition[0], np.array([1.0, 0.0]))
        rate = min(0.5, 100 * self._block_size / (size * job.max_passes))
        self._state = Recurrence(job, rule.with_total(1 - rate, rate, 1), weights, residual)
        self.weights, self.residual = weights, residual

    def advance(self, allowance: ndarray) -> float:
        job, state = self._job, self._state
        blocks = uniform_blocks(np.arange(job.matrix.size), self._block_size, job.rng)
        share = Allowance(allowance, len(blocks))
        for rows in blocks:
            located = job.matrix.placement.locate(rows)
            state.step(located, self._step_size * state.residual_at(located), share)
            job.on_step(state.first_weights)
        state.settle()
        self.weights, self.residual = state.weights[-1], state.residuals[-1]
        return 1.0

    def keep(self, columns: ndarray) -> None:
        self._state.keep(columns)
