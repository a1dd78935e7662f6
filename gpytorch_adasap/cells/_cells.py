"""What every kind of cells has, and a cache of their local rows' factors."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._matrix import KernelMatrix
from ..policy import _memory
from ..support._linalg import cholesky

Cell = tuple[float, ...]  # Whatever numbers name it.
BLEND = 0.04  # Of a cell's width: how far beyond its border it still counts.


class Cells(ABC):
    """They depend on the matrix alone, and not on any test point."""

    matrix: KernelMatrix
    count: float  # Of cells.
    size: int  # The most local rows of a cell.

    @abstractmethod
    def memberships(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Pairs of a point and a cell, by cell, and their weights. A point's are smooth, and sum to one."""

    @abstractmethod
    def local_rows(self, cell: Cell) -> ndarray:
        """In ascending order."""

    def all_at_once(
        self, cells: Tensor, counts: Tensor, points: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Optional: the variance that local rows explain, and what they predict from the `observed` draws.

        The points come cell by cell, `counts` of them in each. The results have no gradients.
        """
        return None


class LocalFactor(NamedTuple):
    rows: ndarray  # In ascending order.
    points: Tensor
    factor: Tensor  # Of K + D at those rows.
    whitened: Tensor  # The draws' observations there, divided by the factor.


class LocalFactors:
    """Makes a cell's factor when it is asked for, and keeps the latest."""

    def __init__(self, cells: Cells, observed: Tensor) -> None:
        """`observed` holds noisy observations of prior draws at all rows."""
        self._cells, self._observed = cells, observed
        self._kept: OrderedDict[Cell, LocalFactor] = OrderedDict()
        self._capacity = _memory.KEPT_CELLS

    def keep_all_of(self, count: float) -> bool:
        """Keep more factors from now on, if that makes room for so many. Returns whether it does."""
        if fits := count <= _memory.KEPT_CELLS_FOR_OPTIMISERS:
            self._capacity = _memory.KEPT_CELLS_FOR_OPTIMISERS
        return fits

    @torch.inference_mode(False)
    @torch.no_grad()
    def __call__(self, cell: Cell) -> LocalFactor:
        if cell not in self._kept:
            matrix, rows = self._cells.matrix, self._cells.local_rows(cell)
            factor = cholesky(matrix.square(rows, torch.float64), matrix.scale)
            observed = self._observed[torch.from_numpy(rows)].to(factor.device)
            whitened = torch.linalg.solve_triangular(factor, observed, upper=False)
            self._kept[cell] = LocalFactor(rows, matrix.points_at(rows), factor, whitened)
            if len(self._kept) > self._capacity:
                self._kept.popitem(last=False)
        self._kept.move_to_end(cell)
        return self._kept[cell]


def smooth_step(position: Tensor) -> Tensor:
    """Rises from 0 to 1 as the position does, with no slope at either end."""
    position = position.clamp(0, 1)
    return position.square() * (3 - 2 * position)
