"""The likelihood of one set of rows, with its slope and curvature, at any position."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..context._scope import Scope
from ..likelihood._estimator import LikelihoodEstimator
from ..likelihood._parts import Parts, by_cholesky
from ..matrix._dense_product import DenseProduct
from ..matrix._footprint import retried
from ..matrix._shards import Shards
from ..policy._precision import FITTED_NOISE
from ..report import ConvergenceWarning
from ..support._checks import IndefiniteError, NonFiniteError
from ..support._rows import spread_rows
from ..system._system import System
from ._coordinates import Coordinates
from ._curvature import NoSecondDerivative, Tangents, exact_curvature, information, task_terms
from ._objective import Problem, Reading, read

_CHOLESKY_ROWS = 2048  # Above this, Lanczos is quicker.
_PROBE_LOSS = 0.25  # In tolerances a row: what the probes' noise may cost at the maximum.
_MOST_PROBES = 64
_DIFFERENCE = 0.02  # Of a coordinate. It is large, since the model may hold a solve of its own.


class Headroom(NamedTuple):
    """For each problem, how far the logarithm of its kernel's variance over its noise may still rise."""

    room: Tensor
    rates: Tensor  # Of that logarithm, in each coordinate.


class Point(NamedTuple):
    """One evaluation. Its figures are in nats, for all rows together, and the same on every rank."""

    position: Tensor
    value: float  # With priors.
    error: float  # The value's standard error.
    slope: Tensor
    information: Tensor  # About minus the Hessian.
    moves_matrix: Tensor  # Which coordinates do. The others move the mean at most.
    headroom: Headroom
    parts: list[Parts]  # For each problem, without draws or factors.


class _Sums(NamedTuple):
    figures: Tensor  # The value and its standard error.
    outputs: list[Tensor]  # Of the model.
    seeds: list[Tensor]  # The value's gradient in each.


class Level:
    """The likelihood of some `rows`, or of all. It is exact if they are few."""

    def __init__(
        self,
        mll: ExactMarginalLogLikelihood,
        coordinates: Coordinates,
        scope: Scope,
        shards: Shards,
        rows: Tensor | None,
        size: int,
    ) -> None:
        self._mll, self.coordinates, self.shards, self._rows, self.size = mll, coordinates, shards, rows, size
        options, self.is_whole = scope.options, rows is None
        is_asked_to_iterate = self.is_whole and (size >= options.min_size or size > options.max_cholesky_size)
        self.is_exact = size <= _CHOLESKY_ROWS and not is_asked_to_iterate
        if self.is_exact:  # Each rank makes so small a factor for itself.
            scope = Scope(options.portable())
        elif not self.is_whole:  # Only the solves on all rows are worth a report.
            scope = Scope(options)
        self._scope = scope
        self._estimators: dict[int, LikelihoodEstimator] = {}
        self._weights: dict[int, Tensor] = {}  # The last, for each problem.
        self.steps = self.count = 0  # The evaluations so far, and the targets of each.
        self.probes = math.inf

    def read(self, position: Tensor) -> Reading:
        self.coordinates.move_model(position)
        reading = read(self._mll, self._scope, self._rows)
        self.count = reading.num_targets
        return reading

    def _parts(self, number: int, problem: Problem, with_draws: bool) -> Parts:
        system, targets, tolerance = problem.system, problem.targets.detach(), self._scope.options.tolerance
        if self.is_exact:
            return by_cholesky(system, targets, with_draws)
        if number not in self._estimators:
            # With p parameters and m probes, the maximum is missed by p / 2m nats.
            needed = math.ceil(len(self.coordinates.names) / (2 * _PROBE_LOSS * tolerance * self.count))
            least = 7 if system.route.shares_passes else 3
            self._estimators[number] = LikelihoodEstimator(system, min(max(least, needed), _MOST_PROBES))
        estimator = self._estimators[number]
        # A solve that falls short on the way is of no concern to the user. The last is checked again.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            parts = estimator(system, targets, self._weights.get(number), with_draws, "steering")
        self._weights[number], self.probes = parts.weights, estimator.signs.shape[1]
        return parts

    @torch.no_grad()
    def value(self, position: Tensor) -> float:
        """Alone, which is quicker. It is −∞ where the model fails."""
        try:
            return float(self._agreed(lambda: [self._sums(self.read(position), False).figures])[0][0])
        except ValueError:
            return -math.inf

    @torch.no_grad()
    def slope(self, position: Tensor) -> tuple[float, Tensor]:
        """The value and the slope, for parameters too many to have a curvature."""

        def work() -> list[Tensor]:
            figures, outputs, seeds = self._sums(self.read(position), True)
            return [
                figures,
                self.coordinates.derivatives(position)[0] * self.coordinates.gradient(outputs, seeds),
            ]

        figures, slope = self._agreed(work)
        return float(figures[0]), slope

    @torch.no_grad()
    def __call__(self, position: Tensor) -> Point:
        """Raises `ValueError` where the model fails."""
        kept: list[Parts] = []
        figures, slope, curvature, moves, *headroom = self._agreed(
            lambda: retried(self.shards, partial(self._evaluate, position, kept))
        )
        value, error = figures.tolist()
        return Point(position, value, error, slope, curvature, moves > 0, Headroom(*headroom), kept)

    def _agreed(self, work: Callable[[], list[Tensor]]) -> list[Tensor]:
        """The first rank's results. If any rank fails, all do."""
        self.steps += 1
        results, failure = [], None
        try:
            results = work()
        except ValueError as error:
            failure = error
        if self.shards.all_reduce(torch.tensor([float(failure is not None)], device="cpu")):
            raise failure or IndefiniteError("The kernel matrix plus noise is singular on another rank.")
        results = [self.shards.broadcast(result) for result in results]
        if not all(result.isfinite().all() for result in results):
            raise NonFiniteError(
                "The likelihood or its gradient is NaN or infinite. Check the model's values."
            )
        return results

    def _sums(
        self, reading: Reading, with_slope: bool, visit: Callable[[Problem, Parts], None] | None = None
    ) -> _Sums:
        """Over the problems, which are taken from the reading so that each frees its factors in turn."""
        value, variance = float(reading.other_terms), 0.0
        outputs, seeds = [reading.other_terms], [torch.ones_like(reading.other_terms)]
        for number in range(len(reading.problems)):
            parts = self._parts(number, problem := reading.problems.pop(0), with_slope)
            value += log_density(parts, problem.targets)
            variance += (problem.targets.shape[1] * parts.logdet_error / 2) ** 2
            if with_slope:
                outputs += problem.outputs
                seeds += self._gradients(problem, parts)
            if visit is not None:
                visit(problem, parts)
            del parts
        return _Sums(torch.tensor([value, variance**0.5], dtype=torch.float64, device="cpu"), outputs, seeds)

    def _evaluate(self, position: Tensor, kept: list[Parts]) -> list[Tensor]:
        """The tensors of a `Point`. Its parts go to `kept`."""
        kept.clear()
        if (coordinates := self.coordinates).has_second_derivatives:
            try:
                return self._evaluate_with(position, kept, None)
            except NoSecondDerivative:
                coordinates.has_second_derivatives = False
                kept.clear()
        return self._evaluate_with(position, kept, self._differences(position))

    def _differences(self, position: Tensor) -> list[Tangents]:
        """Each problem's tangents, from a reading for each coordinate."""
        coordinates = self.coordinates
        rates = coordinates.derivatives(position)[0]
        here = [[own.detach() for own in problem.outputs] for problem in self.read(position).problems]
        found: list[list[tuple[int, list[Tensor]]]] = [[] for _ in here]
        steps = _DIFFERENCE * position.abs().clamp(min=1).masked_fill(coordinates.is_log, 1.0)
        for index, step in enumerate(steps.where(position + steps < coordinates.upper, -steps).diag()):
            for own, before, problem in zip(found, here, self.read(position + step).problems, strict=True):
                pairs, change = zip(problem.outputs, before, strict=True), float(step[index] * rates[index])
                own.append((index, [(after.detach() - then) / change for after, then in pairs]))
        return list(found)

    def _evaluate_with(
        self, position: Tensor, kept: list[Parts], known: list[Tangents] | None
    ) -> list[Tensor]:
        reading, coordinates = self.read(position), self.coordinates
        rates, bends = coordinates.derivatives(position)
        curvature, moves, rooms, room_rates = (
            rates.new_zeros(len(rates), len(rates)),
            torch.zeros_like(rates),
            [],
            [],
        )

        def visit(problem: Problem, parts: Parts) -> None:
            own, moved = information(problem, parts, coordinates, rates, known[len(kept)] if known else None)
            curvature.add_(own)
            moves.add_(moved)
            room, slope = _headroom(problem.system, coordinates)
            rooms.append(room)
            room_rates.append(rates * slope)
            kept.append(parts._replace(draws=parts.draws[:, :0].clone(), gram=torch.clone))

        figures, outputs, seeds = self._sums(reading, True, visit)
        cheap = [reading.other_terms, task_terms(reading, outputs, seeds)]
        curvature += exact_curvature(cheap, coordinates, rates, bends)
        slope = rates * coordinates.gradient(outputs, seeds)
        return [figures, slope, curvature, moves, rates.new_tensor(rooms), torch.stack(room_rates)]

    def _gradients(self, problem: Problem, parts: Parts) -> list[Tensor]:
        """Of the log density, in the system's tensors and in the targets."""
        system, weights, draws = problem.system, parts.weights, parts.draws
        right = torch.cat([weights, draws], dim=1)
        left = torch.cat([weights, draws * (-weights.shape[1] / draws.shape[1])], dim=1) / 2
        if self.is_exact:
            in_kernel = DenseProduct(system.matrix).gradient(left, right, torch.float64)
        else:
            in_kernel = system.route.product.gradient(left, right, system.gradient_dtype(right))
        return [*in_kernel, *system.noise.gradients(left, right), -weights]


@torch.enable_grad()
def _headroom(system: System, coordinates: Coordinates) -> tuple[float, Tensor]:
    """A `Headroom`'s row, with its rates in the raw parameters."""
    points = system.points[torch.from_numpy(spread_rows(system.size, 64))]
    ratio = (
        system.function.paired(system.coefficients, points, points).mean() / system.noise.variances.mean()
    ).log()
    room = -math.log(FITTED_NOISE) - float(ratio.detach())
    if not -1 < room < math.inf:  # The user has set so little noise, and rough kernels need none.
        return 0.0, torch.zeros_like(coordinates.lower)
    return room, coordinates.gradient([ratio])


def log_density(parts: Parts, targets: Tensor) -> float:
    # This form errs only in the square of the weights' error.
    quadratic = float((parts.weights * (targets.detach() + parts.residual)).sum())
    return -(quadratic + targets.shape[1] * parts.logdet + targets.numel() * math.log(2 * math.pi)) / 2
