"""The posterior behind one system, with the solves that it makes once and reuses."""

from collections import OrderedDict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells._cells import Cells
from ..context._scope import Scope
from ..kernels._formula_kernel import FormulaKernel
from ..matrix._noise import Noise
from ..policy._memory import room_for
from ..support._autograd import with_exact_curvature
from ..system._rounding import PrecisionChoice
from ..system._system import System
from ..system._tolerances import solve_for_mean
from ._cross_weights import CrossWeights
from ._estimator import VarianceEstimator
from ._exact import ExactCovariance
from ._local_variances import LocalVariances
from ._paths import Paths, solve_draws
from ._solved import Solved, SolvedColumns, SolvedVariances
from ._variance_trial import by_trial
from ._warm_start import extended

_SPARED_SAMPLERS = 2  # The latest keep their paths at any size: a sampler, and the one that prunes for it.
_FEWER_DRAWS_ABOVE = 50_000  # Rows.


@dataclass
class _Caches:
    """What can be made again, and is shared with the same posterior in later contexts."""

    cross_weights: CrossWeights
    paths: OrderedDict[tuple[int, ...], Paths] = field(default_factory=OrderedDict)
    precision: PrecisionChoice | None = None
    variances: LocalVariances | None = None


class SystemPosterior:
    """Solves for the mean, for variances and for paths when each is first needed."""

    def __init__(
        self, system: System, hyperparameters: Tensor, solved: Solved, earlier: Solved | None = None
    ) -> None:
        """`earlier` holds the model's last solves, from before its data or parameters changed."""
        self.system, self.hyperparameters, self.solved = system, hyperparameters, solved
        # Only appended rows warm-start, so that the same model and seed always give the same answer.
        grown = (
            earlier is not None and len(earlier.x) < system.size and earlier.x.shape[1] == solved.x.shape[1]
        )
        self._earlier, self._caches = earlier if grown else None, _Caches(CrossWeights(system.size))
        # Random features know nothing of hyperparameter gradients, so those take the exact route.
        self.has_random_features = isinstance(system.function, FormulaKernel) and not system.requires_grad

    @property
    def exact(self) -> ExactCovariance:
        return ExactCovariance(self.system, self._caches.cross_weights, not self.has_random_features)

    def under(self, scope: Scope) -> "SystemPosterior":
        """The same posterior in another context. Earlier predictions keep this one, and so their options."""
        other = SystemPosterior(self.system.under(scope), self.hyperparameters, self.solved, self._earlier)
        other._caches = self._caches
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.system.function, "scope": self.system.scope, "solved": self.solved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (old := state.get("system")) is not None:  # Up to version 0.2.0, pickles held every cache.
            data = state["solved"]
            state = vars(old) | {"solved": Solved(data.x, data.hyperparameters, data.noise)}
        solved = state["solved"]
        data = solved.x, solved.hyperparameters, Noise(solved.noise)
        system = System(state["function"], *data, state["scope"], permits_cholesky=True)
        SystemPosterior.__init__(self, system, solved.hyperparameters, solved)

    def embed(self, x: Tensor) -> Tensor:
        """The kernel's points for test inputs, which may come in groups."""
        points = self.system.function.embed(x.flatten(0, -2), self.hyperparameters, self.system.origin)[0]
        return points.unflatten(0, x.shape[:-1])

    @property
    def _precision(self) -> PrecisionChoice:
        self._caches.precision = self._caches.precision or PrecisionChoice(self.system)
        return self._caches.precision

    @torch.inference_mode(False)
    def mean(self, targets: Tensor, magnitudes: Tensor) -> SolvedColumns:
        """(K + D)⁻¹ targets, for targets less the prior mean. `magnitudes` are as in `TrainingData`."""
        if self.solved.mean is None:
            earlier, precision = self._earlier, self._precision
            start = None
            if earlier is not None:
                start = extended(earlier.mean, earlier, self.solved, self.system, targets.shape[1])
            weights, residual, *_ = solve_for_mean(self.system, targets, start)
            precision.check_predictions(magnitudes, weights)
            products = precision.dtype_for(weights), precision.split_error_for(weights)
            self.solved.mean = SolvedColumns(weights, targets.detach() - residual, *products)
        return self.solved.mean

    @cached_property
    def estimator(self) -> VarianceEstimator:
        is_exact = self.system.options.exact_variances or not self.has_random_features
        return self.exact if is_exact else self._local_variances()

    def variances(self, points: Tensor, fine: bool = False) -> Tensor:
        if isinstance(self.estimator, ExactCovariance):
            return self.estimator(points, fine)
        return with_exact_curvature(self.estimator, self.exact, points)  # An estimate's is mostly noise.

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """At each training row, given the others: each column's mean update, and the noisy variance."""
        mean = self.solved.mean
        assert mean is not None and mean.image is not None
        noisy = self.estimator.leave_one_out() + self.system.matrix.noise.variances
        # With the image in place of the targets, a row's own residual does not reach its prediction.
        return mean.image - mean.weights * noisy[:, None], noisy

    @torch.inference_mode(False)  # What is kept must serve later calls that need gradients.
    def _local_variances(self) -> LocalVariances:
        """From the draws that have been solved for, if they suit the options, and otherwise from new ones."""
        system, known, kept = self.system, self.solved.variances, self._caches.variances
        asked = system.options.shaping("draws")
        known = known if known is not None and known.asked == asked else None
        if known and kept and kept.paths.draws is known.draws:
            return kept
        choices = system.route.cells()
        if known and (same := [cells for cells in choices if cells.size == known.cell_size]):
            cells, paths, is_tight = same[0], Paths(system, known.draws), known.is_tight
        else:
            cells, paths, is_tight = self._new_draws(choices)
            self.solved.variances = SolvedVariances(paths.draws, cells.size, is_tight, asked)
        self._caches.variances = LocalVariances(paths, cells, is_tight)
        return self._caches.variances

    def _new_draws(self, choices: list[Cells]) -> tuple[Cells, Paths, bool]:
        """The cells and the paths, and whether a trial picked them. Appended rows go on from old draws."""
        system, earlier = self.system, self._earlier

        def draw(count: int) -> Paths:
            seed, start = system.scope.fixed_seed(), None
            if earlier is not None and earlier.variances is not None:
                old = earlier.variances.draws
                seed, start = old.seed, extended(old.columns, earlier, self.solved, system, count)
            return Paths(system, solve_draws(system, self._precision, count, seed, "variances", start))

        count, most = system.options.num_variance_samples, 128 if system.size <= _FEWER_DRAWS_ABOVE else 64
        if count is None and len(choices) > 1:
            return *by_trial(choices, draw, most), True
        return choices[-1], draw(count or most), False

    @torch.inference_mode(False)
    def paths(self, count: int, seed: tuple[int, ...], keep: bool) -> Paths:
        """The paths of a seed. Those to `keep` cost no solve when they are asked for again."""
        system, kept, key = self.system, self._caches.paths, (count, *seed, self.system.options.num_features)
        if key in kept:
            kept.move_to_end(key)
            return kept[key]
        own_seed = int(np.random.default_rng(seed).integers(2**62))
        paths = Paths(system, solve_draws(system, self._precision, count, own_seed, "samples"))
        if keep:
            kept[key] = paths
            spared = list(dict.fromkeys(other[:2] for other in reversed(kept)))[:_SPARED_SAMPLERS]
            for old in [old for old in kept if old[:2] not in spared]:
                if sum(own.draws.columns.weights.nbytes for own in kept.values()) > room_for("paths"):
                    del kept[old]
        return paths
