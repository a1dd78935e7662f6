"""log det(P⁻¹(K + D)) by Lanczos quadrature, with its coefficients taken from conjugate gradients."""

import warnings

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal

from .._checks import IndefiniteError
from .._options import Options
from ..distributed._columns import Columns
from ..distributed._matrix import KernelMatrix
from ..report import ConvergenceWarning
from ..solvers._sweeps import safe_ratio
from ._preconditioner import LeafPreconditioner

_EXHAUSTED = 1e-10  # Of a probe's squared norm: its Krylov space has nothing more to give.


def _quadrature(lengths: np.ndarray, turns: np.ndarray) -> float:
    """e₁ᵀ log(T) e₁ for the tridiagonal matrix behind these step lengths and direction updates."""
    diagonal = 1 / lengths
    diagonal[1:] += turns[:-1] / lengths[:-1]
    nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(turns[:-1]) / lengths[:-1], lapack_driver="stev")
    return float((vectors[0] ** 2 * np.log(nodes.clip(min=1e-300))).sum())


def log_ratio(
    matrix: KernelMatrix,
    preconditioner: LeafPreconditioner,
    probes: Columns,
    whitened: Columns,
    dtype: torch.dtype,
    options: Options,
) -> float:
    """For probes of covariance P, and `whitened` = P⁻¹ probes. Stops when under `tolerance` a row is left."""
    residual, direction = probes.clone(), whitened.clone()
    first = size = residual.dot(direction)
    lengths, turns, estimates = [], [], []
    for _ in range(max(3, int(options.max_passes))):
        image = matrix.subtract_product(direction.zeros_like(), direction, dtype).mul_(-1.0)
        energy, alive = direction.dot(image), size > _EXHAUSTED * first
        if not (energy[alive] > 0).all():
            raise IndefiniteError("The kernel matrix plus noise is not positive definite.")
        length = safe_ratio(size, energy) * alive
        solved = preconditioner.solve(residual.add_(image, -length))
        new_size = residual.dot(solved).clamp(min=0) * alive
        turn, size = safe_ratio(new_size, size), new_size
        direction.mul_(turn).add_(solved)
        lengths.append(length.cpu().numpy())
        turns.append(turn.cpu().numpy())
        pairs = zip(np.transpose(lengths), np.transpose(turns), strict=True)
        estimates.append(float(np.mean([_quadrature(a[a > 0], b[a > 0]) for a, b in pairs])))
        if not (size > _EXHAUSTED * first).any():
            return matrix.size * estimates[-1]
        if len(estimates) >= 3:
            # The estimates fall to their limit about geometrically, which tells what is left.
            before, last = np.diff(estimates[-3:])
            rate = np.clip(last / before, 0, 0.97) if before else 0.0
            left = last * rate / (1 - rate)
            if matrix.team.leading(int(max(abs(left), abs(last)) < options.tolerance)):
                return matrix.size * (estimates[-1] + left)
    warnings.warn(
        "The log-determinant had not settled after max_passes. Raise max_passes or the noise, or loosen tolerance.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return matrix.size * estimates[-1]
