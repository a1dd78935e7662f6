"""Cells of space, each with the factor of its local training rows, and the cells that serve a test point."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._matrix import KernelMatrix
from ..support._linalg import cholesky

Cell = tuple[float, ...]  # Whatever numbers name it.
BLEND = 0.04  # Of a cell's width: how far beyond its border it still counts.
KEPT_CELLS, KEPT_FOR_OPTIMISERS = 24, 96  # An optimiser comes back to the cells of all its restarts.


class LocalFactor(NamedTuple):
    rows: ndarray  # In ascending order.
    points: Tensor
    factor: Tensor  # Of K + D at those rows.
    whitened: Tensor  # The draws' observations there, divided by the factor.


class Neighbourhoods(ABC):
    """The cells do not depend on any test point."""

    count: float  # Of cells.

    def __init__(self, matrix: KernelMatrix, observed: Tensor) -> None:
        """`observed` holds noisy observations of prior draws at all rows."""
        self._matrix, self._observed = matrix, observed
        self._kept: OrderedDict[Cell, LocalFactor] = OrderedDict()
        self.capacity = KEPT_CELLS

    @abstractmethod
    def memberships(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Pairs of a point and a cell, by cell, and their weights. A point's are smooth, and sum to one."""

    @abstractmethod
    def _local_rows(self, cell: Cell) -> ndarray:
        """In ascending order."""

    def all_at_once(self, cells: Tensor, counts: Tensor, points: Tensor) -> tuple[Tensor, Tensor] | None:
        """Optional: the variance that local rows explain, and what they predict of the draws.

        The points come cell by cell, `counts` of them in each. The results have no gradients.
        """
        return None

    @torch.inference_mode(False)
    @torch.no_grad()
    def factorised(self, cell: Cell) -> LocalFactor:
        if cell not in self._kept:
            rows = self._local_rows(cell)
            factor = cholesky(self._matrix.square(rows, torch.float64), self._matrix.scale)
            observed = self._observed[torch.from_numpy(rows)].to(factor.device)
            whitened = torch.linalg.solve_triangular(factor, observed, upper=False)
            self._kept[cell] = LocalFactor(rows, self._matrix.points_at(rows), factor, whitened)
            if len(self._kept) > self.capacity:
                self._kept.popitem(last=False)
        self._kept.move_to_end(cell)
        return self._kept[cell]


def smooth_step(position: Tensor) -> Tensor:
    """Rises from 0 to 1 as the position does, with no slope at either end."""
    position = position.clamp(0, 1)
    return position.square() * (3 - 2 * position)
