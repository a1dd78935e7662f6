"""What a solver implements, for the loop that runs and stops it.

A `Solver` holds the user's settings. A `PreparedSolver` adds one matrix, and an `Iteration` one solve.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from numpy import ndarray

from ..matrix._columns import Columns
from ..matrix._dense_product import DenseProduct
from ..matrix._matrix import KernelMatrix


@dataclass(frozen=True)
class Job:
    """What an iteration is given to work with."""

    matrix: KernelMatrix
    product: DenseProduct  # With the whole matrix.
    rng: np.random.Generator
    dtype: torch.dtype  # Of the kernel products.
    max_passes: float
    goals: ndarray  # The norm that each column's residual should come down to.
    # Called after each block, with a way to get the current weights.
    on_step: Callable[[Callable[[], Columns]], None]


class Iteration(Protocol):
    """A running solve. It keeps `residual` equal to Y − (K + D) @ `weights`, up to rounding."""

    weights: Columns
    residual: Columns

    def advance(self, allowance: ndarray) -> float:
        """Make one pass or part of one, and return how much.

        Skipped entries may move a column's residual by `allowance` a row.
        """

    def keep(self, columns: ndarray) -> None:
        """Go on with these columns alone."""


class PreparedSolver(ABC):
    """A method bound to one matrix. It owns what solves with that matrix share, such as factors."""

    is_direct = False  # Whether it solves in one step, and so has no use for a warm start.

    @abstractmethod
    def start(self, job: Job, weights: Columns, residual: Columns) -> Iteration:
        """Begin from these weights and their residual, and take ownership of both."""

    def release_scratch(self) -> None:  # noqa: B027
        """Called after each solve, to free what is not worth its memory until the next."""


class Solver(ABC):
    """The type of `adasap(solver=...)`: `Adasap`, `Vecchia`, `SDD` or `PCG`. It is not for subclassing."""

    @abstractmethod
    def _prepare(self, matrix: KernelMatrix) -> PreparedSolver:
        """Bind these settings to a matrix. Costly set-up waits for `start`, which has the random numbers."""
