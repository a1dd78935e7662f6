"""The posterior behind one system, with the solves that it makes once and reuses."""

from collections import OrderedDict

import numpy as np
import torch
from torch import Tensor

from .._system import System
from ..kernels._expression import Expression
from ..solvers._solve import WarmStart
from ._exact import covariance_blocks
from ._paths import Paths
from ._variance import VarianceEstimator
from ._warm import Solved

_PATH_BYTES = 1 << 29


class MemberPosterior:
    def __init__(self, system: System, x: Tensor, hyperparameters: Tensor, earlier: Solved | None) -> None:
        self.system, self.hyperparameters, self.solved = system, hyperparameters, Solved(x.detach(), hyperparameters.detach(), system.noise.detach())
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
            start = self._earlier and self._earlier.extended(self._earlier.mean, self.solved, self.system, targets.shape[1])
            solution = self.system.solve(targets, start=start)
            self.solved.mean = WarmStart(solution.weights, targets.detach() - solution.residual)
        return self.solved.mean.weights

    def variances(self, x: Tensor) -> Tensor:
        points, options = self.embed(x), self.system.run._options
        if options.exact_variances or not self.has_paths:
            return covariance_blocks(self.system, points[:, None]).flatten().clamp(min=1e-300)
        if self._estimator is None:
            earlier, count = self._earlier, options.num_variance_samples or (128 if self.system.size <= 50_000 else 64)
            seed, start = self.system.run._fixed_seed(), None
            if earlier is not None and earlier.draws_seed is not None:
                seed, start = earlier.draws_seed, earlier.extended(earlier.draws, self.solved, self.system, count)
            with torch.inference_mode(False):  # What is kept must serve later calls that need gradients.
                self._estimator = VarianceEstimator(self.system, count, seed, start)
            paths = self._estimator.paths
            self.solved.draws, self.solved.draws_seed = WarmStart(paths.weights, paths.image), paths.seed
        return self._estimator(points)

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
