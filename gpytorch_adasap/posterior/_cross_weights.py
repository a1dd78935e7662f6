"""The weights (K + D)⁻¹k(X, z) of test points z, solved to an accuracy that suits their posterior."""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..support._linalg import safe_ratio
from ..support._purpose import Purpose
from ..system._system import System
from ..system._tolerances import followed_noise, tolerances_for

COLUMNS = 64  # The most that are handled at once, so that memory does not grow with the number of points.
_TIGHTENINGS = 4
# Fine weights are so much more accurate: a line search compares fantasies that differ in the ninth digit.
_FINE, _LEAST_FINE_TOLERANCE = 300, 1e-11
# The squared weights sum to at most variance / noise. So a product may err by this share of
# tolerance · noise, and hardly move a variance.
_PRODUCT_SHARE = 0.1
_OVER_LEAST = 20  # A first guess at a variance, over its lower bound. A high one costs a second solve.


class Start(NamedTuple):
    """Guesses at the weights of some points, and at their variances."""

    weights: Tensor | None = None
    variances: Tensor | None = None


Guesser = Callable[[Tensor], Start]


def solve_cross(
    system: System,
    rhs: Tensor,
    prior: Tensor,
    purpose: Purpose,
    fine: bool = False,
    start: Start | None = None,
) -> tuple[Tensor, ndarray]:
    """Weights and their tolerances for columns of cross-covariances, whose prior variances are `prior`.

    The posterior variance v is a small difference, so the tolerance follows it: a residual of δ√(v · noise)
    moves a covariance by at most δ of the posterior's, and δ is the root of the user's tolerance.
    """
    rhs, prior, matrix = rhs.detach(), prior.detach(), system.matrix
    noise, (weights, guess) = followed_noise(system), start or Start()

    def needed(variance: Tensor) -> ndarray:
        allowed = (system.options.tolerance * variance.clamp(min=0) * noise.least).sqrt()
        usual = tolerances_for(system, rhs, allowed)
        finer = tolerances_for(system, rhs, allowed / _FINE).clip(min=_LEAST_FINE_TOLERANCE)
        return np.minimum(usual, finer) if fine else usual

    if guess is None:
        # No variance is below what it would be if its point were the only unknown.
        least = prior / (1 + (rhs * noise.solve(rhs)).sum(0) / prior.clamp(min=1e-300))
        guess = prior.clamp(max=noise.least).minimum(_OVER_LEAST * least)
    tolerances = needed(guess)
    for _ in range(_TIGHTENINGS):
        solution = system.solve(rhs, purpose, tolerances, weights)
        weights = solution.weights
        if not solution.residual.any():  # As from a direct solver.
            return weights, tolerances
        wanted = needed(prior - (weights * (rhs + solution.residual)).sum(0))
        reached = (solution.residual.norm(dim=0) / rhs.norm(dim=0)).cpu().numpy()
        if not solution.report.converged or not system.shards.from_first_rank(
            int((reached > 2 * wanted).any())
        ):
            break
        tolerances = np.minimum(tolerances, wanted)
    assert weights is not None
    # Scaled to be orthogonal to its true residual, a column gives its own variance to second order.
    allowed = _PRODUCT_SHARE * system.options.tolerance * noise.least / (_FINE if fine else 1)
    products = system.products(error=system.route.test_product_error(lambda: allowed), rounding=allowed)
    image = products.multiply(matrix.coefficients, matrix.points, matrix.points, weights)
    energy = (weights * (image + matrix.noise.multiply(weights))).sum(0)
    return weights * safe_ratio((weights * rhs).sum(0), energy), tolerances


def cross_covariance(system: System, points: Tensor) -> Tensor:
    """K(X, points), differentiable."""
    products = system.products()
    columns = [
        products.multiply(system.coefficients, system.points, chunk, torch.eye(len(chunk)).to(chunk))
        for chunk in points.split(system.columns_that_fit(COLUMNS))
    ]
    return torch.cat(columns, dim=1)


class _Column(NamedTuple):
    weights: Tensor
    tolerance: float
    fine: bool


class CrossWeights:
    """Keeps the latest points' weights, so that a baseline or a pending point is solved only once."""

    def __init__(self) -> None:
        self._kept: OrderedDict[bytes, _Column] = OrderedDict()
        self.solves = self._solving_calls = 0

    @staticmethod
    def capacity(system: System) -> int:
        room = system.shards.room_for("cross weights", system.points.device)
        return max(system.columns_that_fit(COLUMNS), room // (8 * system.size))

    def count_call(self, solves_before: int) -> int:
        """Note that a prediction has ended. Gives the number of those that have needed a solve."""
        self._solving_calls += self.solves > solves_before
        return self._solving_calls

    @torch.inference_mode(False)
    @torch.no_grad()
    def __call__(
        self, system: System, points: Tensor, purpose: Purpose, fine: bool, guesser: Guesser | None
    ) -> tuple[Tensor, float]:
        """A column for each point, with all new ones from one solve, and the least of their tolerances."""
        keys, kept = [row.tobytes() for row in points.detach().cpu().numpy()], self._kept
        with system.lock:
            missing = {key: row for row, key in enumerate(keys) if key not in kept or fine > kept[key].fine}
            if missing:
                own = points[list(missing.values())]
                self._solve(system, list(missing), own, purpose, fine, guesser(own) if guesser else Start())
            for key in keys:
                kept.move_to_end(key)
            most = max(self.capacity(system), len(keys))
            while missing and len(kept) > most:
                kept.popitem(last=False)
            columns = [kept[key] for key in keys]
        return torch.stack([column.weights for column in columns]).T, min(c.tolerance for c in columns)

    def _solve(
        self, system: System, keys: list[bytes], points: Tensor, purpose: Purpose, fine: bool, start: Start
    ) -> None:
        if all(key in self._kept for key in keys):
            start = start._replace(weights=torch.stack([self._kept[key].weights for key in keys], dim=1))
        prior = system.function.paired(system.coefficients, points, points)
        weights, tolerances = solve_cross(
            system, cross_covariance(system, points), prior, purpose, fine, start
        )
        for key, column, tolerance in zip(keys, weights.T.contiguous(), tolerances.tolist(), strict=True):
            self._kept[key] = _Column(column.clone(), tolerance, fine)
        self.solves += 1
