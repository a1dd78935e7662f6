"""Exact posterior covariances, at one right-hand side for each distinct point."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..support._autograd import with_exact_curvature
from ..support._purpose import Purpose
from ..system._gradients import with_gradient
from ..system._system import System
from ._cross_weights import COLUMNS, CrossWeights, cross_covariance, solve_cross
from ._repeats import distinct_rows

_SOLVED_TOGETHER = 512  # Distinct points, as of all the t-batches of an acquisition function.


def _attached_weights(system: System, cross: Tensor, prior: Tensor, purpose: Purpose) -> Tensor:
    """(K + D)⁻¹ cross, with every derivative. Its backward pass is another solve."""
    weights, tolerances = solve_cross(system, cross, prior, purpose)
    return with_gradient(system, cross, weights, float(tolerances.min()))


def _blocks(system: System, points: Tensor, weights_of: Callable[[Tensor], Tensor], attached: bool) -> Tensor:
    """k(u, v) − k(u, X) @ weights_of(v) within each group. Unless `attached`, v is held constant."""
    groups, size, _ = points.shape
    flat, columns = (points if attached else points.detach()).flatten(0, 1), []
    products = system.products(collective=False, dtype=torch.float64)
    for first in range(0, len(flat), COLUMNS):
        chunk = flat[first : first + COLUMNS]
        own = torch.arange(len(chunk), device=flat.device)
        group = (first + own) // size - first // size
        rows = points[first // size : (first + len(chunk) - 1) // size + 1].flatten(0, 1)
        explained = products.multiply(system.coefficients, rows, system.points, weights_of(chunk))
        block = system.function.evaluate(system.coefficients, rows, chunk) - explained
        columns.append(block.view(-1, size, len(chunk))[group, :, own])
    return torch.cat(columns).view(groups, size, size)


def _attached_blocks(system: System, purpose: Purpose, points: Tensor) -> Tensor:
    def weights_of(chunk: Tensor) -> Tensor:
        prior = system.function.paired(system.coefficients, chunk, chunk)
        return _attached_weights(system, cross_covariance(system, chunk), prior, purpose)

    system.expect(points.shape[:2].numel())
    blocks = _blocks(system, points, weights_of, attached=True)
    return (blocks + blocks.mT) / 2


def covariance_blocks(
    system: System, weights: CrossWeights, points: Tensor, purpose: Purpose, fine: bool
) -> Tensor:
    """The covariance within each group of points: (groups, t, features) to (groups, t, t)."""

    def quick(points: Tensor) -> Tensor:
        flat = points.detach().flatten(0, 1)
        distinct = flat[distinct_rows(flat)[0]]
        if len(distinct) > min(_SOLVED_TOGETHER, weights.capacity):
            system.expect(len(distinct))
        elif len(flat) > COLUMNS and system.options.checkpoint is None:  # Saved solves are of 64 columns.
            weights(distinct, purpose, fine)
        # The covariance is symmetric, so the gradient in one of its points is all that it takes: no solve.
        blocks = _blocks(system, points, lambda chunk: weights(chunk, purpose, fine)[0], attached=False)
        both = blocks + blocks.mT
        return both - both.detach() / 2

    attached = functools.partial(_attached_blocks, system, purpose)
    return attached(points) if system.requires_grad else with_exact_curvature(quick, attached, points)


def covariance_product(system: System, points: Tensor, vectors: Tensor) -> Tensor:
    """The covariance of the points, times vectors."""
    products, results = system.products(collective=False, dtype=torch.float64), []
    system.expect(vectors.shape[1])
    for chunk in vectors.double().split(COLUMNS, dim=1):
        prior = products.multiply(system.coefficients, points, points, chunk)
        cross = products.multiply(system.coefficients, system.points, points, chunk)
        weights = _attached_weights(system, cross, (prior * chunk).sum(0), "covariance")
        results.append(prior - products.multiply(system.coefficients, points, system.points, weights))
    return torch.cat(results, dim=1)
