"""Carries a log-determinant from one training step's matrix A to the next one's, B.

Let λ be the eigenvalues of A⁻¹B. Draws of covariance A⁻¹ give the mean of λ, and draws of covariance B⁻¹
the mean of 1 / λ. Half the difference of their logarithms is the mean of log λ, up to its third cumulant.
Their sum is the variance of log λ, which tells how large that error may be.
"""

import math
from dataclasses import dataclass

import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._dense_product import DenseProduct
from ..matrix._matrix import KernelMatrix


def energy(matrix: KernelMatrix, vectors: Tensor, dtype: torch.dtype) -> float:
    """The sum of vᵀ(K + D)v over the columns v."""
    columns = matrix.placement.scatter(vectors)
    return float(columns.dot(DenseProduct(matrix)(columns, dtype)).sum())


@dataclass(frozen=True)
class PastStep:
    """What a training step found, kept to warm-start a later step and to continue its log-determinant."""

    matrix: KernelMatrix
    position: ndarray
    weights: Tensor  # Of the step's solve, to start a later one.
    draws: Tensor
    energy: float  # Of the draws, under their own matrix.
    solved: bool  # Whether the draws are the last columns of the weights.
    logdet: float = math.nan
    error: float = 0.0  # A row's share of what continuation may have added since the last fresh estimate.

    def continued(self, to: "PastStep", onward: float, dtype: torch.dtype) -> tuple[float, float]:
        """The logdet and error at `to`. `onward` is the energy of our draws under its matrix."""
        forward, backward = onward / self.energy, energy(self.matrix, to.draws, dtype) / to.energy
        if not (0 < forward < math.inf and 0 < backward < math.inf):
            return math.nan, math.inf
        variance = abs(math.log(forward * backward))
        change = self.matrix.size * math.log(forward / backward) / 2
        return self.logdet + change, self.error + variance**1.5 / 6
