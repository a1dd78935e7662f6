"""Small dense factorisations and divisions that survive nearly singular input."""

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ._checks import IndefiniteError, NonFiniteError


def _least_jitter(block: Tensor, scale: float) -> float:
    return torch.finfo(block.dtype).eps * (scale or 1.0) * block.shape[-1]


def is_resolved(diagonals: Tensor, scale: float) -> Tensor:
    """For the diagonal of each Cholesky factor: whether none of it is NaN or lost in rounding."""
    return diagonals.amin(-1) ** 2 > _least_jitter(diagonals, scale) / 8


def cholesky(block: Tensor, scale: float) -> Tensor:
    """The lower factor, from the upper triangle, with as little jitter as it takes. May change `block`.

    `scale` is the kernel's largest variance. In a solver, jitter only damps a step, and biases nothing.
    """
    jitter = _least_jitter(block, scale)
    while True:
        # The transposed view is already in LAPACK's order.
        factor, failed = torch.linalg.cholesky_ex(block.T)
        if not failed and factor.diagonal().min() ** 2 > jitter / 8:
            return factor
        if not block.isfinite().all():
            raise NonFiniteError("The kernel gave NaN or infinite values. Check its hyperparameters.")
        if jitter > 1e-2 * (scale or 1.0):
            raise IndefiniteError("The kernel matrix is not positive definite. Check the kernel.")
        block.diagonal().add_(jitter)
        jitter *= 4


def relative_cholesky(matrix: Tensor) -> Tensor:
    """A differentiable lower factor. Any jitter is a share of each variance, which may be tiny."""
    deviations = matrix.diagonal(dim1=-1, dim2=-2).clamp(min=1e-300).sqrt()[..., None]
    return deviations * psd_safe_cholesky(matrix / deviations / deviations.mT, max_tries=8)


def safe_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Zero where the denominator is not positive, as for a column that has nothing left to gain."""
    return (numerator / denominator).where(denominator > 0, 0.0)


def smooth_step(position: Tensor) -> Tensor:
    """Rises from 0 to 1 as the position does, with no slope at either end."""
    position = position.clamp(0, 1)
    return position.square() * (3 - 2 * position)
