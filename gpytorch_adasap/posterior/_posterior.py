"""The posterior behind one system, with the solves that it makes once and reuses."""

import warnings
from collections import OrderedDict
from functools import cached_property, partial

import numpy as np
import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..context._dense_warnings import warn_once
from ..kernels._formula_kernel import FormulaKernel
from ..solvers._solve import WarmStart
from ..support._autograd import with_exact_curvature
from ..support._purpose import Purpose
from ..system._rounding import PrecisionChoice
from ..system._system import System
from ..system._tolerances import solve_for_mean
from ._cross_weights import CrossWeights
from ._exact import covariance_blocks
from ._leave_one_out import leave_one_out_variances
from ._paths import Paths
from ._tree_cells import TreeCells
from ._variance import VarianceEstimator
from ._warm_start import SavedSolves

_PATH_BYTES = 1 << 29  # Of kept paths, beyond which the oldest are dropped.
_SPARED_SAMPLERS = 2  # The latest keep their paths at any size: a sampler, and the one that prunes for it.
_CALLS_OF_A_LOOP = 3
_FEWER_DRAWS_ABOVE = 50_000  # Rows.
_GRID_CELLS_FROM = 4096  # Rows. With fewer, a tree's large cells are few, and their bound is tighter.
EXACT_POINTS_WITHOUT_WARNING = 1024


class SystemPosterior:
    """Solves for the mean, for variances and for paths when each is first needed."""

    def __init__(
        self, system: System, x: Tensor, hyperparameters: Tensor, earlier: SavedSolves | None
    ) -> None:
        """`earlier` holds the model's last solves, from before its data or parameters changed."""
        self.system = system
        system.permit_cholesky()
        self.hyperparameters = hyperparameters
        self.solved = SavedSolves(x.detach(), hyperparameters.detach(), system.noise.detach())
        # Only appended rows warm-start, so that the same model and seed always give the same answer.
        grown = earlier is not None and len(earlier.x) < len(x) and earlier.x.shape[1] == x.shape[1]
        self._earlier = earlier if grown else None
        self.mean_products = system.products(collective=False)
        self.cross_weights, self._solving_calls = CrossWeights(system), 0
        self._paths: OrderedDict[tuple[int, ...], Paths] = OrderedDict()
        # Random features know nothing of hyperparameter gradients, so those take the exact route.
        self.has_random_features = isinstance(system.function, FormulaKernel) and not system.requires_grad

    def embed(self, x: Tensor) -> Tensor:
        """The kernel's points for test inputs, which may come in groups."""
        points = self.system.function.embed(x.flatten(0, -2), self.hyperparameters, self.system.origin)[0]
        return points.unflatten(0, x.shape[:-1])

    @cached_property
    def _precision(self) -> PrecisionChoice:
        return PrecisionChoice(self.system)

    @torch.inference_mode(False)
    def mean_weights(self, targets: Tensor, magnitudes: Tensor) -> Tensor:
        """(K + D)⁻¹ targets, for targets less the prior mean. `magnitudes` are those of the larger of the
        two.
        """
        if self.solved.mean is None:
            start = None
            if (earlier := self._earlier) is not None:
                start = earlier.extended(earlier.mean, self.solved, self.system, targets.shape[1])
            solution = solve_for_mean(self.system, targets, start)
            self._precision.check_predictions(magnitudes)
            self.mean_products = self._precision.products_for(solution.weights)
            self.solved.mean = WarmStart(solution.weights, targets.detach() - solution.residual)
        return self.solved.mean.weights

    @property
    def estimates_variances(self) -> bool:
        return self.has_random_features and not self.system.options.exact_variances

    def variances(self, points: Tensor, fine: bool = False) -> Tensor:
        """Latent variances: estimated if there are random features, and otherwise exact, or even `fine`."""
        if not self.estimates_variances:
            subject, remedy = (
                f"Variances of {self.system.function.name}",
                "Kernels with random features get a far quicker estimate.",
            )
            return self._exact_variances(subject, remedy, points, fine)
        # The estimate's curvature would be mostly noise.
        exact = partial(self._exact_variances, "Second derivatives of variances", "Ask at fewer points.")
        return with_exact_curvature(self.estimator, exact, points)

    def _exact_variances(self, subject: str, remedy: str, points: Tensor, fine: bool = False) -> Tensor:
        """One column of a solve for each point. `subject` and `remedy` word the warning if there are many."""
        if len(points) > EXACT_POINTS_WITHOUT_WARNING and not self.system.options.exact_variances:
            warnings.warn(
                f"{subject} are exact here, which solves one column for each of {len(points)} points. "
                f"{remedy} Pass exact_variances=True to accept the cost.",
                PerformanceWarning,
                stacklevel=3,
            )
        return self.covariances(points[:, None], fine, "variances").flatten().clamp(min=1e-300)

    def covariances(self, points: Tensor, fine: bool = False, purpose: Purpose = "covariance") -> Tensor:
        """The exact covariance within each group of points: (groups, t, features) to (groups, t, t)."""
        system, before = self.system, self.cross_weights.solves
        blocks = covariance_blocks(system, self.cross_weights, points, purpose, fine)
        self._solving_calls += self.cross_weights.solves > before
        accepted = system.options.exact_variances or system.options.exact_samples
        if self._solving_calls >= _CALLS_OF_A_LOOP and not (accepted or self.has_random_features):
            warn_once(
                system.scope,
                f"{system.function.name} has no random features, so each call at new points makes a solve, "
                "as at every step of an optimiser. Use a kernel that has features, or pass "
                "exact_variances=True to accept the cost.",
            )
        return blocks

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """At each training row, given the others: each column's mean update, and the noisy variance."""
        mean = self.solved.mean
        assert mean is not None and mean.image is not None
        noisy = leave_one_out_variances(self.system, self.estimator) + self.system.matrix.noise
        # With the image in place of the targets, a row's own residual does not reach its prediction.
        return mean.image - mean.weights * noisy[:, None], noisy

    @cached_property
    @torch.inference_mode(False)  # What is kept must serve later calls that need gradients.
    def estimator(self) -> VarianceEstimator:
        """Solve for the estimator's draws. After rows are appended, they go on from the earlier draws."""
        system = self.system
        count, most = system.options.num_variance_samples, 128 if system.size <= _FEWER_DRAWS_ABOVE else 64
        if system.is_near_linear and system.size >= _GRID_CELLS_FROM:
            from ._variance_trial import estimator_by_trial  # Importing numba takes a noticeable time.

            return estimator_by_trial(system, self._variance_draws, count, most)
        paths = self._variance_draws(count or most)
        assert paths.observed is not None
        return VarianceEstimator(system, paths, TreeCells(system.matrix, paths.observed), False)

    def _variance_draws(self, count: int) -> Paths:
        system, earlier = self.system, self._earlier
        seed, start = system.scope.fixed_seed(), None
        if earlier is not None and earlier.draws_seed is not None:
            seed, start = earlier.draws_seed, earlier.extended(earlier.draws, self.solved, system, count)
        paths = Paths(system, self._precision, count, seed, "variances", start, keep_observed=True)
        self.solved.draws, self.solved.draws_seed = WarmStart(paths.weights, paths.image), paths.seed
        return paths

    def paths(self, count: int, seed: tuple[int, ...], keep: bool) -> Paths:
        """The paths of a seed. Those to `keep` cost no solve when they are asked for again."""
        key = (count, *seed)
        if key in self._paths:
            self._paths.move_to_end(key)
            return self._paths[key]
        with torch.inference_mode(False):
            paths = Paths(
                self.system,
                self._precision,
                count,
                int(np.random.default_rng(seed).integers(2**62)),
                "samples",
            )
        if keep:
            self._paths[key] = paths
            spared = list(dict.fromkeys(kept[:2] for kept in reversed(self._paths)))[:_SPARED_SAMPLERS]
            for old in [old for old in self._paths if old[:2] not in spared]:
                if sum(kept.weights.nbytes for kept in self._paths.values()) > _PATH_BYTES:
                    del self._paths[old]
        return paths
