"""Exact posterior covariances, at one right-hand side for each distinct point."""

import functools
import warnings
from collections.abc import Callable

import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..context._dense_warnings import warn_once
from ..matrix._noise import Noise
from ..support._autograd import with_exact_curvature
from ..support._checks import Unsupported
from ..support._purpose import Purpose
from ..system._gradients import with_gradient
from ..system._system import System
from ._cross_weights import COLUMNS, CrossWeights, Guesser, cross_covariance, solve_cross
from ._repeats import distinct_rows

_SOLVED_TOGETHER = 512  # Distinct points, as of all the t-batches of an acquisition function.
_CALLS_OF_A_LOOP = 3
EXACT_POINTS_WITHOUT_WARNING = 1024


def _attached_weights(system: System, cross: Tensor, prior: Tensor, purpose: Purpose) -> Tensor:
    """(K + D)⁻¹ cross, with every derivative. Its backward pass is another solve."""
    weights, tolerances = solve_cross(system, cross, prior, purpose)
    return with_gradient(system, cross, weights, float(tolerances.min()))


def _blocks(system: System, points: Tensor, weights_of: Callable[[Tensor], Tensor], attached: bool) -> Tensor:
    """k(u, v) − k(u, X) @ weights_of(v) within each group. Unless `attached`, v is held constant."""
    groups, size, _ = points.shape
    flat, columns = (points if attached else points.detach()).flatten(0, 1), []
    products, step = system.products(), system.columns_that_fit(COLUMNS)
    for first in range(0, len(flat), step):
        chunk = flat[first : first + step]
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


class ExactCovariance:
    """A `VarianceEstimator` that makes no estimate, and that gives covariances too."""

    def __init__(
        self, system: System, weights: CrossWeights, is_only_way: bool, guesser: Guesser | None = None
    ) -> None:
        """It `is_only_way` for a kernel with no random features."""
        self._system, self._weights, self._is_only_way, self._guesser = system, weights, is_only_way, guesser

    def weights(self, points: Tensor, purpose: Purpose, fine: bool) -> tuple[Tensor, float]:
        return self._weights(self._system, points, purpose, fine, self._guesser)

    def blocks(self, points: Tensor, fine: bool = False, purpose: Purpose = "covariance") -> Tensor:
        """The covariance within each group of points: (groups, t, features) to (groups, t, t)."""
        system, attached = self._system, functools.partial(_attached_blocks, self._system, purpose)
        quick, solves = functools.partial(self._quick_blocks, fine, purpose), self._weights.solves
        blocks = attached(points) if system.requires_grad else with_exact_curvature(quick, attached, points)
        is_accepted = system.options.exact_variances or system.options.exact_samples
        if self._weights.count_call(solves) >= _CALLS_OF_A_LOOP and self._is_only_way and not is_accepted:
            warn_once(
                system.scope,
                f"{system.function.name} has no random features, so each call at new points makes a solve, "
                "as at every step of an optimiser. Use a kernel that has features, or pass "
                "exact_variances=True to accept the cost.",
            )
        return blocks

    def _quick_blocks(self, fine: bool, purpose: Purpose, points: Tensor) -> Tensor:
        """With first derivatives in the points alone."""
        system, flat = self._system, points.detach().flatten(0, 1)
        distinct = flat[distinct_rows(flat)[0]]
        if len(distinct) > min(_SOLVED_TOGETHER, self._weights.capacity(system)):
            system.expect(len(distinct))
        elif len(flat) > COLUMNS and system.options.checkpoint is None:  # Saved solves are of 64 columns.
            self.weights(distinct, purpose, fine)
        # The covariance is symmetric, so the gradient in one of its points is all that it takes: no solve.
        blocks = _blocks(system, points, lambda chunk: self.weights(chunk, purpose, fine)[0], attached=False)
        both = blocks + blocks.mT
        return both - both.detach() / 2

    def __call__(self, points: Tensor, fine: bool = False) -> Tensor:
        if len(points) > EXACT_POINTS_WITHOUT_WARNING and not self._system.options.exact_variances:
            subject, remedy = "Second derivatives of variances", "Ask at fewer points."
            if self._is_only_way:
                subject = f"Variances of {self._system.function.name}"
                remedy = "No estimate was confirmed for it. A larger variance_tolerance may allow one."
            warnings.warn(
                f"{subject} are exact here, which solves one column for each of {len(points)} points. "
                f"{remedy} Pass exact_variances=True to accept the cost.",
                PerformanceWarning,
                stacklevel=3,
            )
        return self.variances(points, fine)

    def variances(self, points: Tensor, fine: bool) -> Tensor:
        """With no warning of their cost."""
        return self.blocks(points[:, None], fine, "variances").flatten().clamp(min=1e-300)

    def bordered(self, points: Tensor, added: Tensor, noise: Noise) -> None:
        return None

    def leave_one_out(self) -> Tensor:
        raise Unsupported(
            "exact leave-one-out needs the whole inverse, and this model's variances are not estimated"
        )


class FactoredCovariance(ExactCovariance):
    """Stands in for an estimate that missed its tolerance, where a Cholesky factor makes columns cheap."""

    def __call__(self, points: Tensor, fine: bool = False) -> Tensor:
        return self.variances(points, fine)


def covariance_product(
    system: System,
    kernel: Callable[[Tensor, Tensor, Tensor], Tensor],
    train: Tensor,
    points: Tensor,
    vectors: Tensor,
) -> Tensor:
    """The covariance of the points, times vectors.

    `kernel(a, b, v)` is K(a, b) @ v, for the kernel between the points, and from them to the `train` rows.
    """
    results = []
    system.expect(vectors.shape[1])
    for chunk in vectors.double().split(system.columns_that_fit(COLUMNS), dim=1):
        prior, cross = kernel(points, points, chunk), kernel(train, points, chunk)
        weights = _attached_weights(system, cross, (prior * chunk).sum(0), "covariance")
        results.append(prior - kernel(points, train, weights))
    return torch.cat(results, dim=1)
