"""The posterior behind one system, with the solves that it makes once and reuses."""

import warnings
from collections import OrderedDict

import numpy as np
import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._system import System
from ..kernels._expression import Expression
from ..solvers._solve import WarmStart
from ._exact import covariance_blocks
from ._paths import Paths
from ._variance import VarianceEstimator
from ._warm import Solved

_PATH_BYTES = 1 << 29
_QUIETLY_EXACT = 1024


class MemberPosterior:
    def __init__(self, system: System, x: Tensor, hyperparameters: Tensor, earlier: Solved | None) -> None:
        self.system = system
        self.hyperparameters = hyperparameters
        self.solved = Solved(x.detach(), hyperparameters.detach(), system.noise.detach())
        # Only appended rows warm-start, so that the same model and seed always give the same answer.
        grown = earlier is not None and len(earlier.x) < len(x) and earlier.x.shape[1] == x.shape[1]
        self._earlier = earlier if grown else None
        self._estimator: VarianceEstimator | None = None
        self._paths: OrderedDict[tuple[int, ...], Paths] = OrderedDict()
        # Random features know nothing of hyperparameter gradients, so those take the exact route.
        self.has_paths = isinstance(system.function, Expression) and not system.requires_grad

    def embed(self, x: Tensor) -> Tensor:
        return self.system.function.embed(x, self.hyperparameters, self.system.origin)[0]

    def mean_weights(self, targets: Tensor) -> Tensor:
        if self.solved.mean is None:
            start = None
            if (earlier := self._earlier) is not None:
                start = earlier.extended(earlier.mean, self.solved, self.system, targets.shape[1])
            solution = self.system.solve(targets, start=start)
            self.solved.mean = WarmStart(solution.weights, targets.detach() - solution.residual)
        return self.solved.mean.weights

    def variances(self, x: Tensor) -> Tensor:
        points, options = self.embed(x), self.system.run._options
        if not (options.exact_variances or self.has_paths) and len(x) > _QUIETLY_EXACT:
            warnings.warn(
                f"Variances of {self.system.function.name} are exact here, which solves one column for "
                f"each of {len(x)} points. Kernels with random features get a far quicker estimate. "
                "Pass exact_variances=True to accept the cost.",
                PerformanceWarning,
                stacklevel=2,
            )
        if options.exact_variances or not self.has_paths:
            return covariance_blocks(self.system, points[:, None]).flatten().clamp(min=1e-300)
        if self._estimator is None:
            self._estimator = self._new_estimator()
        return self._estimator(points)

    @torch.inference_mode(False)  # What is kept must serve later calls that need gradients.
    def _new_estimator(self) -> VarianceEstimator:
        system, earlier = self.system, self._earlier
        count = system.run._options.num_variance_samples or (128 if system.size <= 50_000 else 64)
        seed, start = system.run._fixed_seed(), None
        if earlier is not None and earlier.draws_seed is not None:
            seed, start = earlier.draws_seed, earlier.extended(earlier.draws, self.solved, system, count)
        estimator = VarianceEstimator(system, count, seed, start)
        paths = estimator.paths
        self.solved.draws, self.solved.draws_seed = WarmStart(paths.weights, paths.image), paths.seed
        return estimator

    def paths(self, count: int, seed: tuple[int, ...], keep: bool) -> Paths:
        """The paths of a seed and its branch. Those to `keep` cost no solve when asked for again."""
        key = (count, *seed)
        if key in self._paths:
            self._paths.move_to_end(key)
            return self._paths[key]
        with torch.inference_mode(False):
            paths = Paths(self.system, count, int(np.random.default_rng(seed).integers(2**62)))
        if keep:
            self._paths[key] = paths
            for old in [old for old in self._paths if old[:2] != key[:2]]:
                if sum(kept.weights.nbytes for kept in self._paths.values()) > _PATH_BYTES:
                    del self._paths[old]
        return paths
