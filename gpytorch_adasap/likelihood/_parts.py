"""What one evaluation of a Gaussian likelihood yields, and the exact way to it for a few rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..policy._precision import SINGULAR_NOISE
from ..routes._route import SINGULAR_MESSAGE
from ..support._checks import IndefiniteError
from ..system._system import System


class Parts(NamedTuple):
    """For A = K + D and columns y."""

    weights: Tensor  # A⁻¹y
    residual: Tensor  # y less the weights' product with A.
    logdet: float
    logdet_error: float  # A standard error.
    draws: Tensor  # Of covariance A⁻¹. The mean of uᵀ dA u over them is the log-determinant's derivative.
    passes: int
    is_settled: bool  # Whether the log-determinant is, or else `max_passes` ran out.
    gram: Callable[[Tensor], Tensor]  # From any columns V to about VᵀA⁻¹V. It keeps the factors alive.


def by_cholesky(system: System, rhs: Tensor, with_draws: bool) -> Parts:
    """Exact, and so are the draws: there is one for each row."""
    matrix, size = system.matrix, system.size
    factor, failed = torch.linalg.cholesky_ex(matrix.square(np.arange(size), torch.float64).to(rhs.device).T)
    if failed or not factor.diagonal().min() ** 2 > SINGULAR_NOISE * matrix.scale:
        raise IndefiniteError(SINGULAR_MESSAGE)

    def gram(columns: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, columns, upper=False)
        return half.T @ half

    whitened, draws = torch.linalg.solve_triangular(factor, rhs, upper=False), rhs[:, :0]
    if with_draws:
        draws = torch.linalg.solve_triangular(
            factor.T, factor.new_full((size,), size**0.5).diag(), upper=True
        )
    weights = torch.linalg.solve_triangular(factor.T, whitened, upper=True)
    logdet = 2 * float(factor.diagonal().log().sum())
    return Parts(weights, torch.zeros_like(rhs), logdet, 0.0, draws, 0, True, gram)
