"""Momentum and averaging, without touching every row at every step.

Each method keeps a few vectors X that follow X ← M X + c δ, where the step δ is zero outside a block. With
X = T U, the dense part only changes the small matrix T, and U changes in the block alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..matrix._columns import Columns, LocatedRows
from ._protocol import Job

_MAX_CONDITION = 1e5
_ROUNDING_SLACK = 32  # A back end bounds the rounding of its largest entry, and typical ones are far smaller.


@dataclass(frozen=True)
class UpdateRule:
    """How a method's vectors follow from one step to the next. The first vector is the weights."""

    transition: ndarray  # M
    gain: ndarray  # c
    query: ndarray  # The combination of the vectors at which a step is taken.
    start: ndarray  # Each vector's multiple of the first weights.

    @classmethod
    def plain(cls) -> "UpdateRule":
        return cls(np.eye(1), np.ones(1), np.ones(1), np.ones(1))

    @classmethod
    def nesterov(cls, mu: float, nu: float) -> "UpdateRule":
        """Over (W, V), with steps at Z = αV + (1 − α)W. There is no acceleration from μν = 1 up."""
        if not 0 < mu * nu < 1 or mu >= nu:
            return cls.plain()
        beta, gamma = 1 - (mu / nu) ** 0.5, (mu * nu) ** -0.5
        alpha = 1 / (1 + gamma * nu)
        z = np.array([1 - alpha, alpha])
        return cls(np.stack([z, (1 - beta) * z + [0, beta]]), np.array([1, gamma]), z, np.ones(2))

    def with_total(self, keep: float, add: float, start: float) -> "UpdateRule":
        """With a last vector that follows S ← keep · S + add · W, where W is the first."""
        transition = np.pad(self.transition, (0, 1))
        transition[-1] = add * transition[0]
        transition[-1, -1] = keep
        gain = np.append(self.gain, add * self.gain[0])
        return UpdateRule(transition, gain, np.append(self.query, 0), np.append(self.start, start))


def _mix(vectors: list[Columns], factors: ndarray) -> Columns:
    """The linear combination of the vectors with these factors."""
    total = vectors[0].clone().mul_(float(factors[0]))
    for vector, factor in zip(vectors[1:], factors[1:], strict=True):
        total.add_(vector, float(factor))
    return total


class Allowance(NamedTuple):
    """How far inexact entries may move each column's residual, a row, over a pass of so many steps."""

    sizes: ndarray
    steps: int

    @np.errstate(all="ignore")  # A solver may be diverging.
    def for_entries(self, change: Tensor) -> tuple[float, float]:
        """The entries that one step may skip, which add up, and their rounding, which partly cancels."""
        if change.device.type != "cpu":  # Only the CPU gains from either, and a GPU would have to wait.
            return 0.0, 0.0
        sizes = np.abs(change.numpy())
        negligible = self.sizes / (self.steps * sizes.sum(0)).clip(min=1e-150)
        rounding = self.sizes / np.sqrt(self.steps * np.square(sizes).sum(0)).clip(min=1e-150)
        return float(negligible.min()), _ROUNDING_SLACK * float(rounding.min())


class Recurrence:
    """The vectors of a rule, each with its residual."""

    def __init__(self, job: Job, rule: UpdateRule, weights: Columns, residual: Columns) -> None:
        self._job, self._rule = job, rule
        self.weights = [weights, *(weights.clone().mul_(float(share)) for share in rule.start[1:])]
        self.residuals = [residual, *(residual.clone().mul_(float(share)) for share in rule.start[1:])]
        self._basis = np.eye(len(rule.start))

    def residual_at(self, located: LocatedRows) -> Tensor:
        """The residual at some rows, of the combination at which the rule takes its steps."""
        pairs = zip(self.residuals, self._rule.query @ self._basis, strict=True)
        shares = ((residual.take_local(located), float(factor)) for residual, factor in pairs if factor)
        first, *others = (share if factor == 1 else share * factor for share, factor in shares)
        return self._job.matrix.shards.all_reduce(sum(others, first))

    def step(self, located: LocatedRows, change: Tensor, allowance: Allowance) -> None:
        """Apply the rule once."""
        job = self._job
        self._basis = self._rule.transition @ self._basis
        gains = np.linalg.solve(self._basis, self._rule.gain).tolist()
        negligible, rounding = (size / self._rule.gain.max() for size in allowance.for_entries(change))
        targets, weights = (list(zip(own, gains, strict=True)) for own in (self.residuals, self.weights))
        negligible, rounding = negligible * job.matrix.can_skip, max(rounding, job.matrix.harmless_rounding)
        job.matrix.subtract_columns(targets, located, change, job.dtype, negligible, rounding, weights)
        if len(gains) > 1 and np.linalg.cond(self._basis) > _MAX_CONDITION:
            self.settle()

    def first_weights(self) -> Columns:
        return _mix(self.weights, self._basis[0])

    def settle(self) -> None:
        """Make the stored vectors the true ones."""
        if len(self._basis) > 1:
            self.weights = [_mix(self.weights, row) for row in self._basis]
            self.residuals = [_mix(self.residuals, row) for row in self._basis]
            self._basis = np.eye(len(self._basis))

    def keep(self, columns: ndarray) -> None:
        self.weights = [weights.select(columns) for weights in self.weights]
        self.residuals = [residual.select(columns) for residual in self.residuals]
