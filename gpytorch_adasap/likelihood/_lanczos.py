"""The likelihood's terms by Lanczos quadrature: what a factor F misses of A = K + D, from probes."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..matrix._columns import Columns
from ..routes._route import Preconditioned
from ..solvers._solve import column_scales
from ..support._linalg import safe_ratio
from ..system._system import System
from ._basis import Basis
from ._krylov import Krylov
from ._parts import Parts

_TRUSTED_TAIL = 5  # An extrapolation is right to about one part in so many.
_FINEST = 0.01  # Of the tolerance: the least bias that is asked for, however many probes there are.
_MISSED_DIRECTIONS = 0.1  # Of all that a draw has, in its squared residual.
_MISSED_GRAM = 0.25  # Curvature only steers, and a standard error goes as its root.


class _Quadrature:
    """Follows the probes of an iteration. Its figures are for a row of log det(FAFᵀ)."""

    def __init__(self, system: System, probes: int, basis_dtype: torch.dtype | None) -> None:
        """With a `basis_dtype`, it keeps what `draws` needs."""
        self._system, self._probes = system, probes
        self._basis = None if basis_dtype is None else Basis(system.matrix.placement, basis_dtype)
        self.estimates: list[float] = []
        self.error = self.bias = 0.0

    def advance(self, krylov: Krylov) -> bool:
        """Take a step, and say whether stopping now would add little to the random error."""
        if krylov.is_exhausted[0]:  # Only the other columns go on.
            krylov.advance()
            return True
        if self._basis is not None:
            vectors = krylov.residual.select(np.arange(self._probes))
            norm = float(krylov.first_sizes[0] / krylov.sizes[0]) ** 0.5
            self._basis.append(vectors.mul_(norm))
        krylov.advance()
        steps, size, tolerance = krylov.steps, self._system.size, self._system.options.tolerance
        estimate, variance = steps.continued().log_moments()
        self.estimates.append(estimate)
        self.error = (2 * variance / (size * self._probes)) ** 0.5 if self._probes < size else 0.0
        tail = abs(steps.log_moments()[0] - estimate) / _TRUSTED_TAIL
        self.bias = 0.0 if krylov.is_exhausted[0] else max(tail, float(np.ptp(self.estimates[-3:])) / 2)
        has_rate = krylov.passes > 1 or krylov.is_exhausted[0]
        return bool(has_rate and self.bias <= np.clip(self.error / 2, _FINEST * tolerance, tolerance))

    def draws(self, krylov: Krylov) -> Columns | None:
        """The inverse square root of the whitened matrix, applied to the probes."""
        if not self._basis:
            return None
        nodes, vectors = krylov.steps.spectrum()
        total = krylov.residual.select(np.arange(self._probes)).mul_(0.0)
        for share in (vectors @ (vectors[0] / np.sqrt(nodes)))[::-1]:
            total.add_(self._basis.pop(), float(share))
        return total


def by_lanczos(
    system: System,
    problem: Preconditioned,
    signs: Tensor,
    rhs: Tensor,
    start: Tensor | None,
    with_draws: bool,
    energy_left: float = math.inf,
) -> Parts:
    """`rhs` shares the probes' passes, from the weights `start`. Nothing checks its residual.

    It goes on until each column's whitened residual has a mean square under `energy_left`.
    """
    scatter, count, device = system.matrix.placement.scatter, signs.shape[1], rhs.device
    columns, weights, residual = problem.probes(signs), torch.zeros_like(rhs), rhs
    scales = rhs.new_ones(0)
    if rhs.numel():
        if start is not None and start.shape == rhs.shape:
            image = problem.product(scatter(start)).collect(device)
            # The multiple of least energy, so that a poor start does no harm.
            length = safe_ratio((start * rhs).sum(0), (start * image).sum(0))
            weights, residual = start * length, rhs - image * length
        scales = column_scales(residual)
        columns = columns.beside(problem.whiten(scatter(residual / scales)))
    krylov, is_settled, is_solved = Krylov(problem, columns, count), False, False
    quadrature = _Quadrature(system, count, system.unchecked_dtype if with_draws else None)
    while not (is_settled and is_solved) and krylov.passes < max(1, system.options.max_passes):
        is_settled |= bool(system.shards.from_first_rank(int(quadrature.advance(krylov))))
        left = (krylov.sizes * ~krylov.is_exhausted)[count:].to(device) * scales**2 / system.size
        is_solved = bool(system.shards.from_first_rank(int((left <= energy_left).all())))
    if rhs.numel():
        own = np.arange(count, columns.width)
        weights += problem.transposed(krylov.solution.select(own)).collect(device) * scales
        residual = residual - krylov.image.select(own).collect(device) * scales
    draws = quadrature.draws(krylov)
    return Parts(
        weights=weights,
        residual=residual,
        logdet=problem.logdet + system.size * quadrature.estimates[-1],
        logdet_error=system.size * float(np.hypot(quadrature.error, quadrature.bias)),
        draws=rhs[:, :0] if draws is None else problem.transposed(draws).collect(device),
        passes=krylov.passes,
        is_settled=is_settled,
        gram=partial(_gram, system, problem),
    )


def inverse_draws(system: System, problem: Preconditioned, white: Tensor) -> tuple[Columns, bool]:
    """From columns of covariance I to columns of covariance A⁻¹, and whether every direction has settled."""
    krylov = Krylov(problem, problem.probes(white), white.shape[1])
    quadrature, is_settled = _Quadrature(system, white.shape[1], torch.float64), False
    while not is_settled and krylov.passes < max(1, system.options.max_passes):
        quadrature.advance(krylov)
        is_settled = bool(system.shards.from_first_rank(int(krylov.sizes[0] < _MISSED_DIRECTIONS)))
    draws = quadrature.draws(krylov)
    assert draws is not None
    return problem.transposed(draws), is_settled


def _gram(system: System, problem: Preconditioned, columns: Tensor) -> Tensor:
    """columnsᵀ A⁻¹ columns, to about a tenth in every direction."""
    scatter, device = system.matrix.placement.scatter, columns.device
    # A ridge is a small difference of columns. Orthonormal ones give it an accuracy of its own.
    whole = problem.whiten(scatter(columns)).collect(device)
    rough = whole.T @ whole
    norms = rough.diagonal().clamp(min=1e-300).sqrt()
    values, vectors = torch.linalg.eigh(rough / norms / norms[:, None])
    vectors, roots = vectors[:, values > 1e-12], values[values > 1e-12].sqrt()
    basis = system.shards.broadcast(vectors / roots / norms[:, None])
    if not basis.numel():
        return torch.zeros_like(rough)
    rhs = whole @ basis
    krylov = Krylov(problem, scatter(rhs), basis.shape[1])
    while True:
        krylov.advance()
        found, left = krylov.steps.energies()
        if system.shards.from_first_rank(
            int(left <= _MISSED_GRAM * found or krylov.passes >= system.options.max_passes)
        ):
            break
    solution = krylov.solution.collect(device)
    overlaps, energies = solution.T @ rhs, solution.T @ (rhs - krylov.residual.collect(device))
    back = overlaps @ (vectors * roots * norms[:, None]).T
    return back.T @ torch.linalg.pinv((energies + energies.T) / 2, hermitian=True) @ back * (1 + left / found)
