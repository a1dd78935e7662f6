"""The posterior behind one system, with the solves that it makes once and reuses."""

from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..context._scope import Scope
from ..kernels._formula_kernel import FormulaKernel
from ..matrix._few_targets import FewTargets
from ..matrix._noise import Noise
from ..matrix._products import KernelProducts
from ..policy._memory import SYSTEMS_KEEPING_FACTORS
from ..sites._ladder import Ladder
from ..sites._levels import Places
from ..sites._local_models import MOST_SITES
from ..sites._tree import SiteTree
from ..solvers._solve import Solution
from ..support._autograd import with_exact_curvature
from ..system._rounding import PrecisionChoice
from ..system._system import System
from ..system._tolerances import solve_beside_mean, solve_for_mean
from ._check_solve import CheckColumns
from ._cross_weights import CrossWeights
from ._estimator import VarianceEstimator
from ._exact import ExactCovariance, FactoredCovariance
from ._local_variances import LocalVariances
from ._paths import Paths, solve_draws
from ._solved import Solved, SolvedChecks, SolvedColumns, SolvedDraws, SolvedVariances
from ._task_variances import TaskVariances
from ._variance_plan import ladder_for, plan_variances
from ._warm_start import extended
from ._whole_factor import WholeFactor

_SPARED_SAMPLERS = 2  # The latest keep their paths at any size: a sampler, and the one that prunes for it.


@dataclass
class _Caches:
    """What can be made again, and is shared with the same posterior in later contexts."""

    cross_weights: CrossWeights
    paths: OrderedDict[tuple[int, ...], Paths] = field(default_factory=OrderedDict)
    precision: PrecisionChoice | None = None
    mean_products: KernelProducts | None = None
    local: SiteTree | WholeFactor | None = None
    checks: tuple[float, SolvedChecks] | None = None  # From the mean's solve, for that variance tolerance.
    ladder: tuple[SolvedVariances, Ladder, Paths | None] | None = None  # With what it was made from.
    tasks: "list[SystemPosterior] | None" = None


class SystemPosterior:
    """Solves for the mean, for variances and for paths when each is first needed."""

    def __init__(
        self, system: System, hyperparameters: Tensor, solved: Solved, earlier: Solved | None = None
    ) -> None:
        """`earlier` holds the model's last solves, from before its data or parameters changed."""
        self.system, self.hyperparameters, self.solved = system, hyperparameters, solved
        # Only a fit and appended rows warm-start, so that the same model and seed give the same answer.
        grown = (
            earlier is not None
            and len(earlier.x) < system.size + earlier.is_from_fit
            and earlier.x.shape[1] == solved.x.shape[1]
        )
        self._earlier, self._caches = earlier if grown else None, _Caches(CrossWeights())
        # Random features know nothing of hyperparameter gradients, so those take the exact route.
        self._is_attached = system.requires_grad
        self.has_random_features = isinstance(system.function, FormulaKernel) and not self._is_attached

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

    def mean(self, targets: Tensor, magnitudes: Tensor, with_variances: bool = False) -> SolvedColumns:
        """(K + D)⁻¹ targets, for targets less the prior mean. `magnitudes` are as in `TrainingData`.

        If it comes `with_variances`, their checks share the solve where that is quicker.
        """
        if self.solved.mean is None:
            with self.system.lock:  # Another thread may be solving for it.
                self.solved.mean = self.solved.mean or self._solve_mean(targets, magnitudes, with_variances)
        return self.solved.mean

    @torch.inference_mode(False)
    def _solve_mean(self, targets: Tensor, magnitudes: Tensor, with_variances: bool) -> SolvedColumns:
        earlier, precision, start = self._earlier, self._precision, None
        if earlier is not None:
            start = extended(earlier.mean, earlier, self.solved, self.system, targets.shape[1])
        may_share = with_variances and start is None and self._estimates and self.system.route.shares_passes
        if may_share and not self.has_random_features:
            self.system.expect(targets.shape[1])
        may_share = may_share and not (self._is_factored or self.system.independent_tasks)
        if may_share and isinstance(tree := self._local, SiteTree):
            weights, residual, report, *_ = self._mean_and_checks(targets, tree)
        else:
            weights, residual, report, *_ = solve_for_mean(self.system, targets, start)
        is_sound = precision.check_predictions(magnitudes, weights, self.system.dtype) and report.converged
        products = precision.dtype_for(weights), precision.split_error_for(weights)
        return SolvedColumns(weights, targets.detach() - residual, *products, is_sound)

    def _mean_and_checks(self, targets: Tensor, tree: SiteTree) -> Solution:
        checks, count = CheckColumns.packed(self.system, tree), targets.shape[1]
        solution = solve_beside_mean(self.system, targets, checks.columns)
        weights, residual, report, *_ = solution
        if report.converged:
            tolerance = self.system.options.variance_tolerance
            self._caches.checks = tolerance, checks.read(weights[:, count:], residual[:, count:])
        return solution._replace(weights=weights[:, :count].clone(), residual=residual[:, :count])

    @property
    def mean_products(self) -> KernelProducts:
        """For products of the training rows with the mean's weights, which must have been solved for."""
        if self._caches.mean_products is None:
            system, mean = self.system, self.solved.mean
            assert mean is not None
            few = FewTargets(system.matrix, system.points, mean.dtype)
            products = system.products(mean.dtype, mean.split_error, system.matrix.harmless_rounding)
            self._caches.mean_products = replace(products, few=few)
        return self._caches.mean_products

    def check_narrowing(self, magnitudes: Tensor) -> None:
        """Warn if a mean that was solved for in float64 needs more digits than float32 predictions have."""
        assert self.solved.mean is not None
        self._precision.check_predictions(magnitudes, self.solved.mean.weights, torch.float32)

    @cached_property
    def _estimates(self) -> bool:
        system = self.system
        is_wanted = not (system.options.exact_variances or self._is_attached)
        return is_wanted and system.function.takes_any_point(system.coefficients, system.points)

    @property
    def _is_factored(self) -> bool:
        """Whether exact columns are at hand, which local models beat only with compiled entries."""
        system = self.system
        return not self.has_random_features and system.may_factorise and system.router.keeps_cholesky

    @property
    def tasks(self) -> "list[SystemPosterior]":
        """For their variances alone: those of the independent tasks, if there are such."""
        if (tasks := self.system.independent_tasks) is None:
            return []
        if self._caches.tasks is None:
            system, solved, count = self.system, self.solved, len(tasks.noise)
            places, keep = system.points[::count][:, tasks.columns], count <= SYSTEMS_KEEPING_FACTORS
            self._caches.tasks = [
                SystemPosterior(
                    system.on_points(tasks.function, places, tasks.noise_of(task, len(places)), keep),
                    self.hyperparameters,
                    Solved(solved.x[::count], solved.hyperparameters, tasks.noise[task], variances=known),
                )
                for task, known in enumerate(solved.task_variances or [None] * count)
            ]
        return [own.under(self.system.scope) for own in self._caches.tasks]

    @property
    def _local(self) -> SiteTree | WholeFactor:
        if self._caches.local is None:
            places = Places.of(matrix := self.system.matrix)
            if len(places.rows) > MOST_SITES:
                known = self.solved.variances
                surveyed = (known.surveyed if known else 0) or self.system.route.surveyed_rows
                self._caches.local = SiteTree(matrix, places, surveyed)
            else:
                self._caches.local = WholeFactor(matrix, places)
        return self._caches.local

    @cached_property
    def estimator(self) -> VarianceEstimator:
        if not self._estimates:
            return self.exact
        with self.system.lock:
            return self._local_variances()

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
    @torch.no_grad()
    def _local_variances(self) -> VarianceEstimator:
        """From what has been solved for, if that suits the options, and otherwise from new solves."""
        system, caches, known = self.system, self._caches, self.solved.variances
        if system.independent_tasks is not None:
            parts = self.tasks
            estimator = TaskVariances(system.independent_tasks, [part.estimator for part in parts])
            self.solved.task_variances = tuple(part.solved.variances for part in parts)
            return estimator
        if known is None and self._is_factored:
            return FactoredCovariance(system, caches.cross_weights, is_only_way=False)
        if isinstance(tree := self._local, WholeFactor):
            return tree
        ladder = None
        if known is None or known.asked != system.options.shaping("variances"):
            tolerance, packed = caches.checks or (None, None)
            packed = packed if tolerance == system.options.variance_tolerance else None
            known, ladder = plan_variances(
                system, tree, packed, self._variance_draws if self.has_random_features else None
            )
            self.solved.variances = known
        if not known.sites and not (self.has_random_features or system.may_factorise):
            return self.exact
        if not known.sites:
            return FactoredCovariance(system, caches.cross_weights, is_only_way=False)
        if caches.ladder is None or caches.ladder[0] is not known:
            paths = None if known.draws is None else Paths(system, known.draws)
            caches.ladder = known, ladder or ladder_for(tree, known.checks), paths
        return LocalVariances(system, caches.ladder[1], known.sites, caches.ladder[2], caches.cross_weights)

    def _variance_draws(self, count: int) -> SolvedDraws:
        """Appended rows go on from the old draws."""
        system, earlier = self.system, self._earlier
        seed, start = system.scope.fixed_seed(), None
        if earlier is not None and earlier.variances is not None and (old := earlier.variances.draws):
            seed, start = old.seed, extended(old.columns, earlier, self.solved, system, count)
        return solve_draws(system, self._precision, count, seed, "variances", start)

    @torch.inference_mode(False)
    def paths(self, count: int, seed: tuple[int, ...], keep: bool) -> Paths:
        """The paths of a seed. Those to `keep` cost no solve when they are asked for again."""
        with self.system.lock:
            return self._paths(count, seed, keep)

    def _paths(self, count: int, seed: tuple[int, ...], keep: bool) -> Paths:
        system, kept, key = self.system, self._caches.paths, (count, *seed, self.system.options.num_features)
        if key in kept:
            kept.move_to_end(key)
            return kept[key]
        own_seed = int(np.random.default_rng(seed).integers(2**62))
        paths = Paths(system, solve_draws(system, self._precision, count, own_seed, "samples"))
        if keep:
            kept[key] = paths
            spared = list(dict.fromkeys(other[:2] for other in reversed(kept)))[:_SPARED_SAMPLERS]
            room = system.shards.room_for("paths", system.points.device)
            for old in [old for old in kept if old[:2] not in spared]:
                if sum(own.draws.columns.weights.nbytes for own in kept.values()) > room:
                    del kept[old]
        return paths
