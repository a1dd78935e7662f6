"""A few training rows at which errors are held against the width of the posterior."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..matrix._matrix import KernelMatrix
from ..support._rows import spread_rows

_SPREAD_ROWS, _PRECISE_ROWS = 24, 8
_ROWS_AT_ONCE = 1 << 15


class TrialRows:
    """Some from all over the data, and the most precise ones."""

    def __init__(self, matrix: KernelMatrix) -> None:
        self._matrix = matrix

    @cached_property
    def rows(self) -> np.ndarray:
        matrix = self._matrix
        precise = matrix.noise.variances.topk(min(matrix.size, _PRECISE_ROWS), largest=False).indices
        return np.union1d(spread_rows(matrix.size, _SPREAD_ROWS), precise.cpu().numpy())

    def blocks(self) -> Iterator[tuple[np.ndarray, Tensor]]:
        """The trial rows of K in float64, some columns at a time."""
        matrix = self._matrix
        for columns in np.array_split(np.arange(matrix.size), -(-matrix.size // _ROWS_AT_ONCE)):
            yield columns, matrix.block(self.rows, columns, torch.float64)

    @cached_property
    def deviations(self) -> Tensor:
        """Lower bounds on the posterior's standard deviation: as if each row were the only unknown."""
        matrix = self._matrix
        prior = matrix.block(self.rows, self.rows, torch.float64).diagonal().clamp(min=1e-100)
        precision = 1 / prior
        for columns, block in self.blocks():
            slopes = block.div_(prior[:, None])
            precision += slopes.square_() @ (1 / matrix.noise_at(columns).at_least(1e-100).variances)
        # A row with no prior variance has nothing to round.
        return precision.rsqrt().where(prior > 1e-100, torch.inf).to(matrix.points.device)
