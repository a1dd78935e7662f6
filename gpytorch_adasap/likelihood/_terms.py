"""The two terms of a Gaussian log-likelihood, yᵀ(K + D)⁻¹y and log det(K + D), with their gradients."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._checks import IndefiniteError
from .._system import System
from ..solvers import Adasap
from ..solvers._blocks import Plan
from ..solvers._solve import full_precision
from ._lanczos import log_ratio
from ._preconditioner import LeafPreconditioner

_REMEMBERED = 16
_EXACT_TRACE_ROWS = 128
_DISTORTION = 0.35  # Spread of the log-ratios of distances, beyond which old leaves are no longer compact.


@dataclass
class _Memory:
    """What one training step hands to the next. None of it can make a result wrong, only slower."""

    signs: Tensor
    seed: int
    plan: Plan | None = None
    distances: ndarray | None = None
    weights: Tensor | None = None


def _new_memory(system: System) -> _Memory:
    size = system.size
    count = system.run._options.num_probes or (31 if size < 5000 else 15 if size < 15000 else 7)
    seed = system.team.leading(system.run._fixed_seed())
    signs = np.random.default_rng([seed, 1]).integers(2, size=(size, count), dtype=np.int8) * 2 - 1
    # A few rows afford one probe each, which makes the trace exact.
    white = np.eye(size) * size**0.5 if size <= _EXACT_TRACE_ROWS else signs
    return _Memory(torch.from_numpy(white).to(system.points.device), seed)


def _replan(system: System, memory: _Memory) -> Plan:
    """Keep the leaves while they fit the data, so that the value is a smooth function of the parameters."""
    sample = system.matrix.geometry[:: max(1, system.size // 512)]
    distances = np.log(np.linalg.norm(sample - np.roll(sample, len(sample) // 3, axis=0), axis=1) + 1e-12)
    fresh = Adasap()._plan(system.matrix, np.random.default_rng(memory.seed))
    if memory.plan is not None and memory.distances is not None:
        fits = np.std(distances - memory.distances) < _DISTORTION and len(memory.plan.pivots) >= len(fresh.pivots)
        if system.team.leading(int(fits)):
            return memory.plan
    memory.plan, memory.distances = fresh, distances
    return fresh


def _estimate(system: System, memory: _Memory) -> tuple[float, Tensor, Tensor]:
    """The log-determinant, probes z of covariance P, and P⁻¹z."""
    matrix, rng = system.matrix, np.random.default_rng([memory.seed, 2])
    coarse = system.function.rounds_cleanly and matrix.least_noise > 1e-4 * matrix.scale
    dtype = torch.float32 if coarse else torch.float64
    with full_precision(matrix):
        projections = Adasap()._projections(matrix, _replan(system, memory), dtype)
        preconditioner = LeafPreconditioner(projections, rng, dtype)
        probes = preconditioner.colour(memory.signs)
        whitened = preconditioner.solve(probes)
        ratio = log_ratio(matrix, preconditioner, probes, whitened, dtype, system.run._options)
    return preconditioner.logdet + ratio, probes.collect(matrix.points.device), whitened.collect(matrix.points.device)


def likelihood_terms(system: System, rhs: Tensor, logdet: bool, place: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The quadratic form of each column of `rhs`, and the log-determinant, or 0 if it is not wanted."""
    rhs, width = rhs.double(), rhs.shape[1]
    columns, start, value, whitened = rhs.detach(), None, 0.0, rhs[:, :0]
    if logdet:
        memories = system.run._memory.setdefault("likelihood", {})
        key = (system.function.name, system.points.shape, system.points.device, place, system.run._options)
        # Taken out here, and put back only by a step that succeeds.
        memory = memories.pop(key, None) or _new_memory(system)
        value, probes, solved = _estimate(system, memory)
        if system.requires_grad:
            columns, whitened = torch.cat([columns, probes], dim=1), solved
        if memory.weights is not None and memory.weights.shape == columns.shape:
            start = memory.weights
    weights = residual = columns
    if columns.shape[1]:
        solution = system.solve(columns, system.noise_tolerances(columns), start)
        if logdet and solution.singular and solution.report.residual > system.run._options.tolerance:
            raise IndefiniteError("The kernel matrix plus noise is numerically singular. Raise the noise.")
        weights, residual = solution.weights, solution.residual
    if logdet:
        memory.weights, memories[key] = weights, memory
        if len(memories) > _REMEMBERED:
            del memories[next(iter(memories))]
    own = weights[:, :width]
    # 2wᵀy − wᵀ(K + D)w errs only in second order, and has the right gradient with w held fixed.
    forms = system.bilinear(weights, torch.cat([own, whitened], dim=1))
    quadratic = (own * (2 * rhs - rhs.detach() + residual[:, :width])).sum(0) - forms[:width]
    # For z of covariance P, the mean of ((K + D)⁻¹z)ᵀ dK P⁻¹z is the derivative of the log-determinant.
    return quadratic, value + forms[width:].sum() / max(1, whitened.shape[1])
