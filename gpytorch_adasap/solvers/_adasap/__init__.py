"""ADASAP: approximate, accelerated sketch-and-project.

A step *projects*: it changes the weights of one block of rows so that their equations hold. *Pivots* are rows
that join every block. A *sweep* takes each block of a partition once, and so costs one pass.
"""

from dataclasses import dataclass
from typing import Literal, TypedDict, Unpack

import numpy as np
import torch

from ...matrix._columns import Columns
from ...matrix._matrix import KernelMatrix
from ...support._checks import check_choice, check_flag, check_integer, check_positive
from .._protocol import Iteration, Job, PreparedSolver, Solver
from .._recurrence import UpdateRule
from ._blocks import BlockPlan
from ._projections import Projections
from ._sizes import automatic_sizes, enlarged, for_costly_passes
from ._sweeps import ExtrapolatedSweeps, MomentumSweeps

_LARGEST_EXACT_BLOCK = 4096


class _Arguments(TypedDict, total=False):
    """The fields of `Adasap`, for type checkers to hold the keywords of `paper` against."""

    blocks: Literal["tree", "uniform"]
    block_size: int | None
    num_pivots: int | None
    preconditioner: Literal["auto", "exact", "nystrom", "identity"]
    rank: int
    acceleration: Literal["auto", "nesterov", "none"]
    mu: float | None
    nu: float | None
    tail_average: bool


@dataclass(frozen=True, kw_only=True)
class Adasap(Solver):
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
    def paper(cls, **changes: Unpack[_Arguments]) -> "Adasap":
        """Uniform blocks of n / 100 rows, a rank-100 Nyström step and Nesterov momentum."""
        paper = _Arguments(blocks="uniform", num_pivots=0, preconditioner="nystrom", acceleration="nesterov")
        return cls(**(paper | changes))

    def _prepare(self, matrix: KernelMatrix) -> "PreparedAdasap":
        return PreparedAdasap(self, matrix)


class PreparedAdasap(PreparedSolver):
    """Keeps the pivots and the factorised blocks from one solve to the next."""

    def __init__(self, settings: Adasap, matrix: KernelMatrix) -> None:
        self.settings, self._matrix = settings, matrix
        self._projections: Projections | None = None

    def _use_plan(self, plan: BlockPlan, dtype: torch.dtype) -> Projections:
        """Take these pivots and blocks from now on, with factors fit for products in `dtype`."""
        self._projections = self._projections_for(plan, dtype)
        return self._projections

    def _projections_for(
        self, plan: BlockPlan, dtype: torch.dtype, for_one_solve: bool = False
    ) -> Projections:
        settings = self.settings
        preconditioner: str = settings.preconditioner
        if preconditioner == "auto":
            preconditioner = "exact" if plan.block_size <= _LARGEST_EXACT_BLOCK else "nystrom"
        is_tree = settings.blocks == "tree"
        return Projections(self._matrix, plan, is_tree, preconditioner, settings.rank, dtype, for_one_solve)

    @property
    def _chooses_sizes(self) -> bool:
        settings = self.settings
        return settings.blocks == "tree" and settings.block_size is None and settings.num_pivots is None

    def start(self, job: Job, weights: Columns, residual: Columns) -> Iteration:
        settings, projections = self.settings, self._projections
        if projections is None or projections.dtype.itemsize < job.dtype.itemsize:
            plan = projections.plan if projections else self._first_plan(job.rng)
            projections = self._use_plan(plan, job.dtype)
        if self._chooses_sizes and (
            larger := for_costly_passes(self._matrix, projections.plan, weights.width, job.rng)
        ):
            # They are not kept, since the next solve may have few columns.
            projections = self._projections_for(larger, job.dtype, for_one_solve=True)
        if settings.acceleration == "auto" and not settings.tail_average:
            return ExtrapolatedSweeps(job, projections, self._enlarged, weights, residual)
        rule = UpdateRule.plain()
        if settings.acceleration == "nesterov":
            blocks = len(projections.plan.rest) / projections.plan.block_size
            rule = UpdateRule.nesterov(settings.mu or self._matrix.noise.mean, settings.nu or blocks)
        return MomentumSweeps(job, projections, rule, settings.tail_average, weights, residual)

    def release_scratch(self) -> None:
        if self._projections is not None and self._projections.pivots is not None:
            self._projections.pivots.release()

    def _first_plan(self, rng: np.random.Generator) -> BlockPlan:
        settings, size = self.settings, self._matrix.size
        block_size, num_pivots = automatic_sizes(self._matrix, rng)
        block_size = block_size if settings.blocks == "tree" else -(-size // 100)
        num_pivots = num_pivots if settings.num_pivots is None else settings.num_pivots
        return BlockPlan.draw(size, settings.block_size or block_size, num_pivots, rng)

    def _enlarged(self, job: Job, plan: BlockPlan) -> Projections | None:
        """Larger blocks and more pivots than `plan` has, if their sizes are ours to choose and can grow."""
        larger = enlarged(self._matrix, plan, job.rng) if self._chooses_sizes else None
        return None if larger is None else self._use_plan(larger, job.dtype)
