"""The order of a fit's work: a start, a network if there is one, growing subsets, and then all rows."""

from contextlib import suppress

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..context._scope import Scope
from ._coordinates import Bounds, Coordinates
from ._level import Level, Point
from ._network import is_layer, train_network, without_network
from ._newton import Summit, climb
from ._objective import read
from ._progress import Progress
from ._start import scaled_starts
from ._subsets import extrapolated, has_few_inputs, patches, subset_sizes, thinned

# A fit ends when no step promises the tolerance, in nats a row. With fewer rows, steps are cheap enough to
# take for a share of that.
_COSTLY_ROWS, _LEAST_GOAL = 40_000, 0.25
_LARGE_SUBSET, _LOOSE_GOAL = 5, 3  # From one part in so many of the rows, the goal is so many tolerances.
_SUBSET_GOAL = 0.1  # In nats a parameter. Chance alone moves a subset's maximum by five times as much.
_SUBSET_STEPS = 40
_SAMPLED_ROWS, _TRIED_ROWS = 2048, 1024  # That show the data's units, and on which starts may be compared.
# In nats a row, by how much the given start falls short on a subset.
_HOPELESS = 3.0  # Beyond this, it is not worth a climb.
_UNFITTED, _FITTED = (
    0.5,
    0.1,
)  # Beyond the first it came from no earlier fit, and within the second it may have.
_RISING = (
    "The likelihood was still rising in the network's weights. Fit again from here, or allow more steps."
)


class Stages:
    """`levels` lists all that it has evaluated."""

    def __init__(
        self,
        mll: ExactMarginalLogLikelihood,
        scope: Scope,
        parameters: dict[str, Tensor],
        bounds: Bounds | None,
    ) -> None:
        """Raises an error if the model or its data cannot be used."""
        problems = read(mll, scope).problems
        self._mll, self._scope = mll, scope
        self.size, self.shards = problems[0].system.size, problems[0].system.shards
        self._has_patches = has_few_inputs(problems[0].system)
        # A mask leaves inputs with different numbers of rows.
        self._tasks = problems[0].system.function.tasks if mll.model.train_targets.isfinite().all() else 1
        few = without_network(mll, parameters, len(problems))
        self._coordinates = Coordinates(mll, few, bounds)
        # The curvature takes a column for each parameter.
        problems[0].system.require_room_for_training(len(self._coordinates.names))
        self._with_network = Coordinates(mll, parameters, bounds) if len(few) < len(parameters) else None
        self._trail: list[Tensor] = []  # The positions that were best in their time.
        self.levels: list[Level] = []

    def run(self, progress: Progress, max_steps: int) -> tuple[Level, Summit]:
        self._progress, self._max_steps, is_level = progress, max_steps, True
        reached = progress.resume()
        if self._with_network is not None and reached != self.size:
            is_level, reached = self._train(self._with_network, is_resumed=reached is not None), self.size
        for module in filter(is_layer, self._mll.modules()):
            module.eval()  # As in predictions. Dropout would leave no one function to climb.
        position = self._coordinates.read()
        if reached != self.size and len(position):
            position = self._climb_subsets(position, reached or 0)
        progress.release()
        level = self._level(None, self._coordinates)
        summit = self._climb(level, self._entered(level, position))
        return level, summit if is_level else summit._replace(obstacle=_RISING)

    def _level(self, rows: Tensor | None, coordinates: Coordinates) -> Level:
        size = self.size if rows is None else len(rows)
        self.levels.append(Level(self._mll, coordinates, self._scope, self.shards, rows, size))
        return self.levels[-1]

    def _subset(self, size: int, position: Tensor) -> Level:
        """Any patches are of rows that are near at this position."""
        if not self._has_patches or size == self.size:
            return self._level(thinned(self.size, size, self._tasks), self._coordinates)
        self._coordinates.move_model(position)
        return self._level(
            patches(read(self._mll, self._scope).problems[0].system, size, self._tasks), self._coordinates
        )

    def _starts(self, given: Tensor, size: int) -> tuple[Level, list[Tensor]]:
        """The first subset, and the starts that are worth a climb on it, the most promising first.

        Lengthscales that are too long still give a slope, and those too short do not. So one start is long.
        """
        sample = self._level(thinned(self.size, _SAMPLED_ROWS, self._tasks), self._coordinates)
        starts = [given, *map(self.shards.broadcast, scaled_starts(sample.read, self._coordinates, given))]
        level, self._trail = self._subset(size, starts[1]), starts[1:2]
        values = [level.value(start) for start in starts]
        best, long = (max(range(1, stop), key=values.__getitem__) for stop in (len(starts), 3))
        chosen = {best, long, 0} if values[0] > values[best] - _HOPELESS * level.count else {best, long}
        return level, [starts[index] for index in sorted(chosen, key=values.__getitem__, reverse=True)]

    def _train(self, coordinates: Coordinates, is_resumed: bool) -> bool:
        if not is_resumed:
            _, starts = self._starts(self._coordinates.read(), min(self.size, _TRIED_ROWS))
            self._coordinates.move_model(starts[0])
        seed, tolerance = self.shards.from_first_rank(self._scope.fixed_seed()), self._scope.options.tolerance
        return train_network(
            coordinates,
            lambda rows: self._level(rows, coordinates),
            self.size,
            seed,
            tolerance,
            self._max_steps,
            lambda level, value: self._progress.improved(level, value, reached=0),
        )

    def _climb(self, level: Level, point: Point, is_trial: bool = False) -> Summit:
        """Nobody hears of the steps of a trial, since an earlier climb may have gone higher."""

        def on_step(better: Point) -> bool:
            if is_trial:
                return self._progress.goes_on
            self._coordinates.move_model(better.position)
            self._trail.append(better.position)
            return self._progress.improved(level, better.value / level.count, reached=level.size)

        count, tolerance = len(point.position), self._scope.options.tolerance * level.count
        share = min(max(_LEAST_GOAL, level.size / _COSTLY_ROWS), 1.0)
        # Another set of probes would move the maximum by about p / m nats.
        goal, limit = max(share * tolerance, count / level.probes), self._max_steps
        if level.size < self.size:  # Its last step is taken on trust, and leaves a small part of the goal.
            is_large = level.size * _LARGE_SUBSET >= self.size and not level.is_exact
            goal, limit = max(goal, _SUBSET_GOAL * count, _LOOSE_GOAL * tolerance * is_large), _SUBSET_STEPS
        return climb(level, point, goal, limit, on_step)

    def _entered(self, level: Level, position: Tensor) -> Point:
        """More rows can make the matrix singular. We then go back along the trail, halving it each time."""
        while self._trail:
            with suppress(ValueError):
                return level(position)
            position, self._trail = self._trail[len(self._trail) // 2], self._trail[: len(self._trail) // 2]
        return level(position)

    def _first_climb(self, given: Tensor, size: int) -> tuple[Level, Summit | None]:
        """The best end of a climb from each start, unless all fail."""
        (level, starts), best = self._starts(given, size), None
        for start in starts:
            with suppress(ValueError):
                summit = self._climb(level, level(start), is_trial=best is not None)
                if best is None or summit.point.value > best.point.value + 0.5:
                    best = summit
        return level, best

    def _climb_subsets(self, given: Tensor, reached: int) -> Tensor:
        """The position from which to start on all rows: the `given` one, if an earlier fit left it."""
        coordinates, position, may_be_refit, maxima = self._coordinates, given, not reached, []
        is_held = False
        sizes = subset_sizes(self.size, len(given), not self._has_patches) or [min(self.size, _TRIED_ROWS)]
        for size, onward in zip(sizes, [*sizes[1:], self.size], strict=True):
            if not self._progress.goes_on:
                return given if is_held else position
            if size < reached:
                continue
            if size == sizes[0] and not reached:
                (level, summit), entry = self._first_climb(given, size), -torch.inf
                if summit is None:
                    return given
            else:
                point = self._entered(level := self._subset(size, position), position)
                summit, entry = self._climb(level, point), point.value
            if may_be_refit and size < self.size and size in (sizes[0], sizes[-1]):
                deficit = summit.point.value - level.value(given)
                may_be_refit = deficit < _UNFITTED * level.count
                # A fit to all rows is about as near to this subset's maximum as the last subset's was.
                near = min(_FITTED * level.count, summit.point.value - entry + 2 * len(given))
                if size == sizes[-1] and deficit < near:
                    return given
                if is_held := size != sizes[-1] and deficit < _FITTED * level.count:
                    self._progress.hold()  # The model is at the given start, which may yet be the best.
            maxima.append((size, summit.onward))
            guess = extrapolated(maxima, summit.point.information, onward)
            position = self.shards.broadcast(guess.clamp(coordinates.lower, coordinates.upper))
        return position
