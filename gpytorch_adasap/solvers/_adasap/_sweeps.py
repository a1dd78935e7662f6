"""Passes of sketch-and-project, and the two ways to accelerate them."""

from collections.abc import Callable, Iterator

from numpy import ndarray
from torch import Tensor

from ...matrix._columns import Columns
from ...support._linalg import safe_ratio
from .._protocol import Job
from .._recurrence import Allowance, Recurrence, UpdateRule
from ._blocks import Block, BlockPlan, Partition
from ._projections import Projections
from ._relay import Step, relayed_steps

_MAX_HISTORY = 16
_SLOW_PASSES = 6  # Blocks grow if this many passes do not cut the residual to a fifth.


def _project_on_pivots(job: Job, projections: Projections, weights: Columns, residual: Columns) -> None:
    """Change the pivots' weights so that their own equations hold."""
    if (pivots := projections.pivots) is not None:
        change = job.matrix.shards.broadcast(pivots.solve(residual.take(pivots.located)))
        job.matrix.subtract_columns(
            [(residual, 1.0)],
            pivots.located,
            change,
            job.dtype,
            0.0,
            job.matrix.harmless_rounding,
            [(weights, 1.0)],
        )


def _steps(job: Job, blocks: Iterator[Block], state: Recurrence) -> Iterator[Step]:
    for block in blocks:
        residual = state.residual_at(block.reads)
        change = residual[: len(block.located.rows)] if block.solve is None else block.solve(residual)
        yield block.located, job.matrix.shards.broadcast(change, block.owner)


def _sweep(
    job: Job,
    projections: Projections,
    state: Recurrence,
    partition: Partition,
    allowance: ndarray,
    current: Callable[[], Columns],
) -> None:
    """Project on each block, then on the pivots. `current` gives the weights so far, for a checkpoint."""
    share = Allowance(allowance, len(partition.leaves))
    blocks, (residual, *others) = projections.blocks(job, partition), state.residuals
    may_relay = job.matrix.shards.num_ranks > 1 and projections.is_exact_on_leaves and not others
    for located, change in relayed_steps(job, blocks, residual) if may_relay else _steps(job, blocks, state):
        state.step(located, change, share)
        job.on_step(current)
    state.settle()
    for weights, residual in zip(state.weights, state.residuals, strict=True):
        _project_on_pivots(job, projections, weights, residual)


class MomentumSweeps:
    """The paper's iteration: plain or with Nesterov momentum, and optionally tail-averaged."""

    def __init__(
        self,
        job: Job,
        projections: Projections,
        rule: UpdateRule,
        average: bool,
        weights: Columns,
        residual: Columns,
    ) -> None:
        self._job, self._projections, self._average = job, projections, average
        self._state = Recurrence(job, rule.with_total(1, 1, 0) if average else rule, weights, residual)
        self._sweeps = self._averaged_steps = 0
        self.weights, self.residual = weights, residual

    def advance(self, allowance: ndarray) -> float:
        state, partition = self._state, self._projections.partition(self._sweeps, self._job.rng)
        _sweep(self._job, self._projections, state, partition, allowance, state.first_weights)
        self._sweeps += 1
        self.weights, self.residual = state.weights[0], state.residuals[0]
        if self._average and self._sweeps <= self._job.max_passes / 2:
            state.weights[-1].mul_(0.0)
            state.residuals[-1].mul_(0.0)
        elif self._average:
            self._averaged_steps += len(partition.leaves)
            self.weights = state.weights[-1].clone().mul_(1 / self._averaged_steps)
            self.residual = state.residuals[-1].clone().mul_(1 / self._averaged_steps)
        return 1.0

    def keep(self, columns: ndarray) -> None:
        self._state.keep(columns)


class ExtrapolatedSweeps:
    """After each pass, moves to the point of least energy in the span of the last passes' changes.

    A pass yields both its change and that change's product with the matrix, so this costs no product.
    """

    def __init__(
        self,
        job: Job,
        projections: Projections,
        enlarge: Callable[[Job, BlockPlan], Projections | None],
        weights: Columns,
        residual: Columns,
    ) -> None:
        self._job, self._projections, self._enlarge, self._sweeps = job, projections, enlarge, 0
        self._norms: list[ndarray] = []
        self.weights, self.residual = weights, residual
        self._history: list[tuple[Columns, Columns, Tensor]] = []
        pair_bytes = 16 * weights.width * job.matrix.size // job.matrix.shards.count
        self._depth = max(
            1, min(_MAX_HISTORY, job.matrix.shards.room_for("past passes") // max(1, pair_bytes))
        )

    def advance(self, allowance: ndarray) -> float:
        job, projections = self._job, self._projections
        focus = None if self._history else projections.around_large_residuals(self.residual, job.rng)
        partition = focus or projections.partition(self._sweeps, job.rng)
        self._sweeps += focus is None
        change, image = self.weights.zeros_like(), self.residual.clone()
        state = Recurrence(job, UpdateRule.plain(), change, image)
        _sweep(job, projections, state, partition, allowance, lambda: change.clone().add_(self.weights))
        image.mul_(-1.0).add_(self.residual)
        for old_change, old_image, old_energy in self._history:
            overlap = safe_ratio(change.dot(old_image), old_energy)
            change.add_(old_change, -overlap)
            image.add_(old_image, -overlap)
        energy = change.dot(image)
        length = safe_ratio(change.dot(self.residual), energy)
        self.weights.add_(change, length)
        self.residual.add_(image, -length)
        self._history = [*self._history, (change, image, energy)][-self._depth :]
        self._norms.append(self.residual.norms())
        if (
            len(self._norms) > _SLOW_PASSES + 1
            and (self._norms[-1] > self._norms[-1 - _SLOW_PASSES] / 5).any()
        ):
            self._projections = self._enlarge(job, projections.plan) or projections
            self._norms.clear()
        return (
            (sum(map(len, partition.leaves)) + len(projections.plan.pivots)) / job.matrix.size
            if focus
            else 1.0
        )

    def keep(self, columns: ndarray) -> None:
        self.weights, self.residual = self.weights.select(columns), self.residual.select(columns)
        self._history = [(u.select(columns), v.select(columns), e[columns]) for u, v, e in self._history]
        self._norms = [norms[columns] for norms in self._norms]
