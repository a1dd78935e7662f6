"""A preconditioned log-determinant by Lanczos quadrature, with the coefficients of conjugate gradients."""

import warnings

import numpy as np
import torch
from numpy import ndarray
from scipy.linalg import eigh_tridiagonal

from ..context._options import Options
from ..matrix._columns import Columns
from ..report import ConvergenceWarning
from ..routes._route import Preconditioned
from ..support._checks import IndefiniteError
from ..support._linalg import safe_ratio

_EXHAUSTED = 1e-10  # Of a probe's squared norm: its Krylov space has nothing more to give.


def _spectrum(lengths: ndarray, turns: ndarray) -> tuple[ndarray, ndarray]:
    """The eigenpairs of the tridiagonal matrix behind one probe's step lengths and direction updates."""
    lengths, turns = lengths[lengths > 0], turns[lengths > 0]
    diagonal = 1 / lengths
    diagonal[1:] += turns[:-1] / lengths[:-1]
    if len(diagonal) == 1:  # Older releases of SciPy refuse this size.
        return diagonal, np.ones((1, 1))
    nodes, vectors = eigh_tridiagonal(diagonal, -np.sqrt(turns[:-1]) / lengths[:-1], lapack_driver="stev")
    return nodes.clip(min=1e-300), vectors


def _remainder(estimates: list[float]) -> float:
    """The estimates fall to their limit about geometrically, which tells what is left."""
    if len(estimates) < 3:
        return 0.0
    before, last = np.diff(estimates[-3:])
    rate = np.clip(last / before, 0, 0.97) if before else 0.0
    return float(last * rate / (1 - rate))


def lanczos(
    problem: Preconditioned, dtype: torch.dtype, options: Options, with_draws: bool
) -> tuple[float, Columns | None] | None:
    """log det(P⁻¹A) from probes of covariance P, and if wanted, draws of covariance A⁻¹.

    Or nothing, if it has not settled within the problem's patience. After `max_passes`, it warns.
    """
    _, multiply, precondition, probes, _, patience = problem
    residual, solved = probes, precondition(probes)
    direction = solved.clone()
    first = size = residual.dot(solved)
    basis, lengths, turns, estimates = [], [], [], []
    for _ in range(max(1, int(options.max_passes))):
        if with_draws:
            basis.append(solved.stored(dtype).mul_(safe_ratio(first, size).sqrt()))
        image = multiply(direction)
        energy, alive = direction.dot(image), size > _EXHAUSTED * first
        if not (energy[alive] > 0).all():
            raise IndefiniteError("The kernel matrix plus noise is not positive definite.")
        length = safe_ratio(size, energy) * alive
        solved = precondition(residual.add_(image, -length))
        new_size = residual.dot(solved).clamp(min=0) * alive
        turn, size = safe_ratio(new_size, size), new_size
        direction.mul_(turn).add_(solved)
        lengths.append(length.cpu().numpy())
        turns.append(turn.cpu().numpy())
        spectra = [_spectrum(*pair) for pair in zip(np.transpose(lengths), np.transpose(turns), strict=True)]
        estimates.append(
            float(np.mean([(vectors[0] ** 2 * np.log(nodes)).sum() for nodes, vectors in spectra]))
        )
        left = float((size / first).mean())
        settled = len(estimates) >= 3 and abs(_remainder(estimates)) < 4 * options.tolerance
        settled &= left < 4 * options.tolerance or not with_draws
        if probes.placement.shards.from_first_rank(int(settled or left < _EXHAUSTED)):
            break
        if len(estimates) >= patience:
            return None
    else:
        warnings.warn(
            "The log-determinant had not settled after max_passes. Raise max_passes, or loosen tolerance.",
            ConvergenceWarning,
            stacklevel=2,
        )
    logdet = probes.placement.size * (estimates[-1] + _remainder(estimates))
    if not with_draws:
        return logdet, None
    # The inverse square root of the preconditioned matrix, applied to each probe within its Krylov space.
    shares, draws = np.zeros((len(basis), probes.width)), probes.zeros_like()
    for column, (nodes, vectors) in enumerate(spectra):
        shares[: len(nodes), column] = (vectors * (vectors[0] / np.sqrt(nodes))).sum(1)
    for vector, share in zip(basis, shares, strict=True):
        draws.add_(vector, torch.from_numpy(share))
    return logdet, draws
