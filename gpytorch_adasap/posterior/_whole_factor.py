"""Exact variances where the rows have so few distinct places that one local model holds them all."""

import torch
from torch import Tensor

from ..matrix._matrix import KernelMatrix
from ..matrix._noise import Noise
from ..sites._levels import Places
from ..support._linalg import cholesky

_POINTS_AT_ONCE = 2048


class WholeFactor:
    """A `VarianceEstimator`. It makes no solve."""

    def __init__(self, matrix: KernelMatrix, places: Places) -> None:
        self._matrix, self._places, self._sites = matrix, places, matrix.points[places.rows]
        self._precisions = torch.from_numpy(places.precisions).to(self._sites.device)
        block = matrix.block(places.rows, places.rows, torch.float64).to(self._sites.device)
        self._factor = cholesky(Noise(1 / self._precisions).add_to(block), matrix.scale)

    def _variances(self, points: Tensor) -> Tensor:
        function, coefficients = self._matrix.function, self._matrix.coefficients
        if points.requires_grad:
            cross = function.evaluate(coefficients, points, self._sites)
        else:
            cross = self._matrix.backend_on(points.device).block(points, self._sites, torch.float64)
        loadings = torch.linalg.solve_triangular(self._factor.T, cross, upper=True, left=False)
        prior = function.paired(coefficients, points, points)
        return (prior - loadings.square().sum(1)).maximum(1e-15 * prior).clamp(min=1e-150)

    def __call__(self, points: Tensor, fine: bool = False) -> Tensor:
        return torch.cat([self._variances(piece) for piece in points.split(_POINTS_AT_ONCE)])

    def bordered(self, points: Tensor, added: Tensor, noise: Noise) -> None:
        return None

    def leave_one_out(self) -> Tensor:
        """From the variance without any row of a place, and then with the row's repeats."""
        without = 1 / torch.cholesky_inverse(self._factor).diagonal() - 1 / self._precisions
        places = torch.from_numpy(self._places.of_rows).to(without.device)
        repeats = (self._precisions[places] - self._matrix.precisions()).clamp(min=0)
        return 1 / (1 / without.clamp(min=1e-15 * self._matrix.scale)[places] + repeats)
