"""Approximate, accelerated sketch-and-project."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch

from .._checks import check_choice, check_flag, check_integer, check_positive
from ..distributed._columns import Columns
from ..distributed._matrix import KernelMatrix
from ._blocks import Plan
from ._projections import Projections
from ._protocol import Iteration, Job
from ._recurrence import Rule
from ._sizes import automatic_sizes, enlarged
from ._sweeps import ExtrapolatedSweeps, MomentumSweeps

_LARGEST_EXACT_BLOCK = 4096


@dataclass(frozen=True, kw_only=True)
class Adasap:
    """Sketch-and-project. The defaults need no tuning; `Adasap.paper()` has the paper's settings.

    Args:
        blocks: Leaves of random projection trees, or uniform samples of the rows.
        block_size: Rows in a block. By default, chosen from the problem for trees and n / 100 otherwise.
        num_pivots: Rows that join every block. By default, chosen from the problem.
        preconditioner: How a block is solved: "exact" (SAP), "nystrom" (ADASAP) or "identity" (ADASAP-I).
            "auto" is exact up to 4,096 rows and Nyström above.
        rank: Of the Nyström approximation.
        acceleration: "auto" extrapolates over passes, "nesterov" is the paper's momentum.
        mu: Nesterov's μ. By default, the mean noise.
        nu: Nesterov's ν. By default, the number of blocks in a pass.
        tail_average: Average the iterates of the second half of `max_passes`. Replaces extrapolation.
    """

    blocks: Literal["tree", "uniform"] = "tree"
    block_size: int | None = None
    num_pivots: int | None = None
    preconditioner: Literal["auto", "exact", "nystrom", "identity"] = "auto"
    rank: int = 100
    acceleration: Literal["auto", "nesterov", "none"] = "auto"
    mu: float | None = None
    nu: float | None = None
    tail_average: bool = False

    def __post_init__(self) -> None:
        check_choice("blocks", self.blocks, ("tree", "uniform"))
        check_choice("preconditioner", self.preconditioner, ("auto", "exact", "nystrom", "identity"))
        check_choice("acceleration", self.acceleration, ("auto", "nesterov", "none"))
        check_flag("tail_average", self.tail_average)
        check_integer("rank", self.rank, 1)
        for name, minimum in (("block_size", 1), ("num_pivots", 0)):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), minimum)
        for name in ("mu", "nu"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
                if self.acceleration != "nesterov":
                    raise ValueError(f"{name} needs acceleration='nesterov'.")

    @classmethod
    def paper(cls, **changes: Any) -> "Adasap":
        """Uniform blocks of n / 100 rows, a rank-100 Nyström step and Nesterov momentum."""
        paper = {
            "blocks": "uniform",
            "num_pivots": 0,
            "preconditioner": "nystrom",
            "acceleration": "nesterov",
        }
        return cls(**{**paper, **changes})

    def _plan(self, matrix: KernelMatrix, rng: np.random.Generator) -> Plan:
        block_size, num_pivots = automatic_sizes(matrix, rng)
        block_size = block_size if self.blocks == "tree" else -(-matrix.size // 100)
        num_pivots = num_pivots if self.num_pivots is None else self.num_pivots
        return Plan.draw(matrix.size, self.block_size or block_size, num_pivots, rng)

    def _enlarged(self, job: Job) -> Projections | None:
        """Larger blocks and more pivots, if their sizes are ours to choose and can still grow."""
        if self.blocks != "tree" or self.block_size is not None or self.num_pivots is not None:
            return None
        plan = enlarged(job.matrix, job.matrix.workspace[self].plan, job.rng)
        return None if plan is None else self._projections(job.matrix, plan, job.dtype)

    def _projections(self, matrix: KernelMatrix, plan: Plan, dtype: torch.dtype) -> Projections:
        """The projections of a plan, which later solves with this matrix then share."""
        preconditioner: str = self.preconditioner
        if preconditioner == "auto":
            preconditioner = "exact" if plan.block_size <= _LARGEST_EXACT_BLOCK else "nystrom"
        projections = Projections(matrix, plan, self.blocks == "tree", preconditioner, self.rank, dtype)
        matrix.workspace[self] = projections
        return projections

    def _start(self, job: Job, weights: Columns, residual: Columns) -> Iteration:
        matrix = job.matrix
        projections = matrix.workspace.get(self)
        if projections is None or projections.dtype.itemsize < job.dtype.itemsize:
            plan = projections.plan if projections else self._plan(matrix, job.rng)
            projections = self._projections(matrix, plan, job.dtype)
        if self.acceleration == "auto" and not self.tail_average:
            return ExtrapolatedSweeps(job, projections, self._enlarged, weights, residual)
        rule = Rule.plain()
        if self.acceleration == "nesterov":
            blocks = len(projections.plan.rest) / projections.plan.block_size
            rule = Rule.nesterov(self.mu or float(matrix.noise.mean()), self.nu or blocks)
        return MomentumSweeps(job, projections, rule, self.tail_average, weights, residual)
