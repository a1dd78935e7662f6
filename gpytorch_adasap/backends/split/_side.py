"""The other factors of a product, as inner products of a few features.

That works where those factors see few distinct values, or *levels*, such as months or tasks. It also works
where they are smooth over the levels' range, as a periodic factor is.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from ...kernels._formula import evaluate
from ...support._rows import spread_rows
from ._terms import Term

_WHOLE = 2048  # Up to so many levels may each have a feature.
_SAMPLE = 1024  # Of more, so many are tried, of which half may have one.
_ROUNDS = 4  # Each adds the levels that the last one served worst.
_RESOLVED, _MISSED = 1e-14, 1e-12  # Of the largest variance: the least pivot, and what any level may lack.
_STEP = 1e-5  # Of a central difference.
_ROWS_AT_ONCE = 1 << 14


def distinct(points: ndarray, columns: list[int]) -> tuple[Tensor, Tensor]:
    """One point for each distinct value of these columns, and each row's place among those."""
    codes = np.zeros(len(points), np.int64)
    for column in columns:
        values, own = np.unique(points[:, column], return_inverse=True)
        codes = np.unique(codes * len(values) + own, return_inverse=True)[1] if codes.any() else own
    rows = np.empty(codes.max() + 1, np.int64)
    rows[codes] = np.arange(len(points))
    return torch.from_numpy(points[rows]), torch.from_numpy(codes)


class Side:
    """A pivoted Cholesky factor among the sources' levels. Its features come in order of importance."""

    def __init__(self, kernel: Callable[..., Tensor], sample: Tensor) -> None:
        self._kernel, block = kernel, kernel(sample, sample)
        self.scale = max(float(block.diagonal().max()), 1e-300)
        self.mean_square = float((block / self.scale).square().mean())
        lower, order, self.rank, _ = dpstrf(block.numpy(), _RESOLVED * self.scale, lower=True)
        self._pivots = sample[torch.from_numpy(order[: self.rank] - 1).long()]
        self._root = torch.from_numpy(np.tril(lower[: self.rank, : self.rank]))

    @classmethod
    def find(cls, term: Term, coefficients: Tensor, levels: Tensor, room: int) -> "Side | None":
        """Or None if it would take too many features."""
        unit = torch.cat([coefficients.new_ones(1), coefficients[1:]])

        def kernel(a: Tensor, b: Tensor, paired: bool = False) -> Tensor:
            return evaluate((term.side,), unit, a, b, paired)

        if len(levels) <= _WHOLE:
            return side if (side := cls(kernel, levels)).rank else None
        sample = levels[torch.from_numpy(spread_rows(len(levels), _SAMPLE))]
        for _ in range(_ROUNDS):
            side = cls(kernel, sample)
            if not 0 < side.rank <= min(_SAMPLE // 2, room // (8 * len(levels))):
                return None
            missed = kernel(levels, levels, True) - side.features(levels).square_().sum(0)
            if missed.max() <= _MISSED * side.scale:
                return side
            sample = torch.cat([sample, levels[missed.topk(_SAMPLE // 8).indices]])
        return None

    def rank_for(self, error: float) -> int:
        """The fewest features that leave each entry within this share of the scale."""
        return max(1, int((self._root.diagonal().square() > error * self.scale).sum()))

    def features(self, levels: Tensor) -> Tensor:
        """A row for each feature."""
        out = levels.new_empty(self.rank, len(levels))
        for own, into in zip(levels.split(_ROWS_AT_ONCE), out.split(_ROWS_AT_ONCE, 1), strict=True):
            into.copy_(
                torch.linalg.solve_triangular(self._root, self._kernel(self._pivots, own), upper=False)
            )
        return out

    def slopes(self, levels: Tensor, column: int) -> Tensor:
        """Of the features, along a column of the points."""
        step = levels.new_zeros(levels.shape[1])
        step[column] = _STEP
        return self.features(levels + step).sub_(self.features(levels - step)).div_(2 * _STEP)
