"""What a solver provides to the loop that runs and stops it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from numpy import ndarray

from ..distributed._columns import Columns
from ..distributed._matrix import KernelMatrix


@dataclass(frozen=True)
class Job:
    matrix: KernelMatrix
    rng: np.random.Generator
    dtype: torch.dtype  # Of the kernel products.
    max_passes: float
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


class Solver(Protocol):
    def _start(self, job: Job, weights: Columns, residual: Columns) -> Iteration:
        """Begin from these weights and their residual, and take ownership of both."""
