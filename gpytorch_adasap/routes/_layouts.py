"""Which rows a preconditioner groups together, kept from one training step to the next.

A log-determinant's estimate depends on those groups. Keeping them while they suit the matrix makes it a
smooth function of the parameters, which a line search needs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
from numpy import ndarray

from ..matrix._matrix import KernelMatrix
from ..support._rows import spread_rows
from ._block_pattern import BlockPattern

if TYPE_CHECKING:
    from ..solvers._vecchia._pattern import Pattern

Layout = TypeVar("Layout")
_FAR = 0.7


def log_distances(matrix: KernelMatrix) -> ndarray:
    """The logarithms of the distances between some fixed pairs of rows, in lengthscales."""
    sample = matrix.geometry[spread_rows(matrix.size, 512)]
    return np.log(np.linalg.norm(sample - np.roll(sample, len(sample) // 3, axis=0), axis=1) + 1e-12)


def position(matrix: KernelMatrix) -> ndarray:
    """Coordinates whose L1 distance is a cheap stand-in for how much two matrices differ."""
    levels, distances = np.log([matrix.scale + 1e-300, matrix.noise.mean + 1e-300]), log_distances(matrix)
    return np.concatenate([levels, distances / len(distances)])


def is_near(here: ndarray, then: ndarray) -> bool:
    """Whether a layout that was made for a matrix at one position still suits that at another."""
    return bool(np.abs(here - then).sum() < _FAR)


def kept_patterns(matrix: KernelMatrix) -> int:
    """As many as their memory allows."""
    return max(2, matrix.shards.room_for("logdet patterns", matrix.points.device) // (128 * matrix.size))


class Kept(Generic[Layout]):
    """Layouts of one kind, each with the coordinates of the matrix that it was made for."""

    def __init__(self) -> None:
        self._entries: list[tuple[Layout, ndarray]] = []

    def find(self, matrix: KernelMatrix, suits: Callable[[Layout, ndarray], bool]) -> Layout | None:
        """The earliest that suits, so that parameters which come back find theirs."""
        suitable = (number for number, entry in enumerate(self._entries) if suits(*entry))
        number = matrix.shards.from_first_rank(next(suitable, -1))
        return self._entries[number][0] if number >= 0 else None

    def add(self, layout: Layout, coordinates: ndarray, most: int) -> Layout:
        self._entries = [*self._entries, (layout, coordinates)][-most:]
        return layout


@dataclass(frozen=True)
class Layouts:
    """Those of one model's training. `seed` fixes the new ones."""

    seed: int
    blocks: Kept[tuple[BlockPattern, ndarray]] = field(default_factory=Kept)  # With their `log_distances`.
    patterns: Kept["Pattern"] = field(default_factory=Kept)
    failures: Kept[bool] = field(default_factory=Kept)  # Where Vecchia's factor did not settle in time.
