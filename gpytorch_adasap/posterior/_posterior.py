"""The posterior behind one system, with the solves that it makes once and reuses."""

import warnings
from collections import OrderedDict
from functools import cached_property
from typing import Any

import numpy as np
import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._autograd import Gradients, backward_pass
from ..kernels._formula_kernel import FormulaKernel
from ..solvers._solve import WarmStart
from ..system._rounding import PrecisionChoice
from ..system._system import System
from ..system._tolerances import solve_for_mean
from ._exact import covariance_blocks
from ._paths import Paths
from ._variance import VarianceEstimator
from ._warm_start import SavedSolves

_PATH_BYTES = 1 << 29  # Of kept paths, beyond which the oldest are dropped.
EXACT_POINTS_WITHOUT_WARNING = 1024


class SystemPosterior:
    """Solves for the mean, for variances and for paths when each is first needed."""

    def __init__(
        self, system: System, x: Tensor, hyperparameters: Tensor, earlier: SavedSolves | None
    ) -> None:
        """`earlier` holds the model's last solves, from before its data or parameters changed."""
        self.system = system
        self.hyperparameters = hyperparameters
        self.solved = SavedSolves(x.detach(), hyperparameters.detach(), system.noise.detach())
        # Only appended rows warm-start, so that the same model and seed always give the same answer.
        grown = earlier is not None and len(earlier.x) < len(x) and earlier.x.shape[1] == x.shape[1]
        self._earlier = earlier if grown else None
        self.mean_products = system.products(collective=False)
        self._estimator: VarianceEstimator | None = None
        self._paths: OrderedDict[tuple[int, ...], Paths] = OrderedDict()
        # Random features know nothing of hyperparameter gradients, so those take the exact route.
        self.has_random_features = isinstance(system.function, FormulaKernel) and not system.requires_grad

    def embed(self, x: Tensor) -> Tensor:
        """The kernel's points for test inputs."""
        return self.system.function.embed(x, self.hyperparameters, self.system.origin)[0]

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

    def variances(self, x: Tensor) -> Tensor:
        """Latent variances at test inputs: estimated if there are random features, and otherwise exact."""
        points = self.embed(x)
        if self.system.options.exact_variances or not self.has_random_features:
            subject = f"Variances of {self.system.function.name}"
            return self._exact_variances(
                points, subject, "Kernels with random features get a far quicker estimate."
            )
        if self._estimator is None:
            self._estimator = self._new_estimator()
        if points.requires_grad and torch.is_grad_enabled():
            return _EstimatedVariances.apply(self, points)
        return self._estimator(points)

    def _exact_variances(self, points: Tensor, subject: str, remedy: str) -> Tensor:
        """One column of a solve for each point. `subject` and `remedy` word the warning if there are many."""
        if len(points) > EXACT_POINTS_WITHOUT_WARNING and not self.system.options.exact_variances:
            warnings.warn(
                f"{subject} are exact here, which solves one column for each of {len(points)} points. "
                f"{remedy} Pass exact_variances=True to accept the cost.",
                PerformanceWarning,
                stacklevel=3,
            )
        return covariance_blocks(self.system, points[:, None], "variances").flatten().clamp(min=1e-300)

    @torch.inference_mode(False)  # What is kept must serve later calls that need gradients.
    def _new_estimator(self) -> VarianceEstimator:
        """Solve for the estimator's draws. After rows are appended, they go on from the earlier draws."""
        system, earlier = self.system, self._earlier
        count = system.options.num_variance_samples or (128 if system.size <= 50_000 else 64)
        seed, start = system.scope.fixed_seed(), None
        if earlier is not None and earlier.draws_seed is not None:
            seed, start = earlier.draws_seed, earlier.extended(earlier.draws, self.solved, system, count)
        paths = Paths(system, self._precision, count, seed, "variances", start, keep_observed=True)
        self.solved.draws, self.solved.draws_seed = WarmStart(paths.weights, paths.image), paths.seed
        return VarianceEstimator(system, paths)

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
            for old in [old for old in self._paths if old[:2] != key[:2]]:
                if sum(kept.weights.nbytes for kept in self._paths.values()) > _PATH_BYTES:
                    del self._paths[old]
        return paths


class _EstimatedVariances(torch.autograd.Function):
    """Estimated variances. Their curvature would be mostly noise, so second derivatives are exact."""

    @staticmethod
    def forward(ctx: Any, posterior: SystemPosterior, points: Tensor) -> Tensor:
        assert posterior._estimator is not None
        ctx.posterior, ctx.slopes = posterior, None
        ctx.save_for_backward(points)
        with torch.enable_grad():
            ctx.leaf = points.detach().requires_grad_()
            ctx.variances = posterior._estimator(ctx.leaf)
        return ctx.variances.detach().clone()

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        # Each variance depends on its own point alone, so one pass gives all slopes.
        ones, slopes = cotangent.new_ones(len(cotangent)), ctx.slopes
        if torch.is_grad_enabled():
            (points,) = ctx.saved_tensors
            exact = ctx.posterior._exact_variances(
                points, "Second derivatives of variances", "Ask at fewer points."
            )
            (slopes,) = torch.autograd.grad(exact, points, ones, create_graph=True)
        elif slopes is None:
            (slopes,) = torch.autograd.grad(ctx.variances, ctx.leaf, ones)
        ctx.slopes = slopes.detach()
        return None, cotangent[:, None] * slopes
