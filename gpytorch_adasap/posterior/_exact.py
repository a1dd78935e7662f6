"""Exact posterior covariances, at one right-hand side a column."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._linalg import safe_ratio
from .._purpose import Purpose
from ..system._gradients import with_gradient
from ..system._system import System
from ..system._tolerances import LEAST_NOISE, tolerances_for

_COLUMNS = 64
_TIGHTENINGS = 4


def _explained(
    system: System, rows: Tensor, columns: Tensor, vectors: Tensor, prior: Tensor, purpose: Purpose
) -> Tensor:
    """K(rows, X) (K + D)⁻¹ K(X, columns) @ vectors, where `prior` is each vector's prior variance.

    The posterior variance v is a small difference, so the tolerance follows it: a residual of δ√(v · noise)
    moves a covariance by at most δ of the posterior's, and δ is the root of the user's tolerance.
    """
    products = system.products(collective=False, dtype=torch.float64)
    tolerance = system.options.tolerance
    cross = products.multiply(system.coefficients, system.points, columns, vectors)
    rhs, prior = cross.detach(), prior.detach()
    noise = max(system.matrix.least_noise, LEAST_NOISE * system.matrix.scale)

    def needed(variance: Tensor) -> ndarray:
        return tolerances_for(system, rhs, (tolerance * variance.clamp(min=0) * noise).sqrt())

    tolerances, weights = needed(prior.clamp(max=noise)), None
    for _ in range(_TIGHTENINGS):
        solution = system.solve(rhs, purpose, tolerances, weights)
        weights = solution.weights
        wanted = needed(prior - (weights * (rhs + solution.residual)).sum(0))
        reached = (solution.residual.norm(dim=0) / rhs.norm(dim=0)).cpu().numpy()
        if not solution.report.converged or not system.shards.from_first_rank(
            int((reached > 2 * wanted).any())
        ):
            break
        tolerances = np.minimum(tolerances, wanted)
    assert weights is not None
    # Scaled to be orthogonal to its true residual, a column gives its own variance to second order.
    image = products.multiply(system.matrix.coefficients, system.matrix.points, system.matrix.points, weights)
    energy = (weights * (image + system.matrix.noise[:, None] * weights)).sum(0)
    weights = weights * safe_ratio((weights * rhs).sum(0), energy)
    weights = with_gradient(system, cross, weights, float(tolerances.min()))
    return products.multiply(system.coefficients, rows, system.points, weights)


def covariance_blocks(system: System, points: Tensor, purpose: Purpose = "covariance") -> Tensor:
    """The covariance within each group of points: (groups, t, features) to (groups, t, t)."""
    groups, size, _ = points.shape
    flat, function, columns = points.flatten(0, 1), system.function, []
    for first in range(0, len(flat), _COLUMNS):
        chunk = flat[first : first + _COLUMNS]
        own = torch.arange(len(chunk), device=flat.device)
        group = (first + own) // size - first // size
        rows = points[first // size : (first + len(chunk) - 1) // size + 1].flatten(0, 1)
        prior = function.evaluate(system.coefficients, rows, chunk)
        identity = torch.eye(len(chunk), dtype=flat.dtype, device=flat.device)
        block = prior - _explained(system, rows, chunk, identity, prior[own + first % size, own], purpose)
        columns.append(block.view(-1, size, len(chunk))[group, :, own])
    blocks = torch.cat(columns).view(groups, size, size)
    return (blocks + blocks.mT) / 2


def covariance_product(system: System, points: Tensor, vectors: Tensor) -> Tensor:
    """The covariance of the points, times vectors."""
    products, results = system.products(collective=False, dtype=torch.float64), []
    for chunk in vectors.double().split(_COLUMNS, dim=1):
        prior = products.multiply(system.coefficients, points, points, chunk)
        results.append(
            prior - _explained(system, points, points, chunk, (prior * chunk).sum(0), "covariance")
        )
    return torch.cat(results, dim=1)
