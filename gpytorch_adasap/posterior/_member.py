"""The posterior behind one system, with the solves that it makes once and reuses."""

from collections import OrderedDict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._system import System
from ..kernels._expression import Expression
from ._exact import covariance_blocks
from ._paths import Paths
from ._variance import VarianceEstimator

_PATH_BYTES = 1 << 29


@dataclass
class Solved:
    """Solutions that can start those of a model with the same first rows."""

    x: Tensor
    mean: Tensor | None = None
    draws: Tensor | None = None
    draws_seed: int | None = None


class MemberPosterior:
    def __init__(self, system: System, x: Tensor, hyperparameters: Tensor, earlier: Solved | None) -> None:
        self.system, self.hyperparameters, self.solved = system, hyperparameters, Solved(x.detach())
        # Only appended rows warm-start, so that the same model and seed always give the same answer.
        grown = earlier is not None and len(earlier.x) < len(x) and earlier.x.shape[1] == x.shape[1]
        self._earlier = earlier if grown else None
        self._estimator: VarianceEstimator | None = None
        self._paths: OrderedDict[tuple[int, ...], Paths] = OrderedDict()
        # Random features know nothing of hyperparameter gradients, so those take the exact route.
        self.has_paths = isinstance(system.function, Expression) and not system.requires_grad

    def _padded(self, weights: Tensor | None, width: int) -> Tensor | None:
        if weights is None or weights.shape[1] not in (1, width):
            return None
        weights = weights.to(self.system.points).expand(-1, width)
        return torch.cat([weights, weights.new_zeros(self.system.size - len(weights), width)])

    def embed(self, x: Tensor) -> Tensor:
        return self.system.function.embed(x, self.hyperparameters, self.system.origin)[0]

    def mean_weights(self, targets: Tensor) -> Tensor:
        if self.solved.mean is None:
            start = self._padded(self._earlier and self._earlier.mean, targets.shape[1])
            self.solved.mean = self.system.solve(targets, start=start).weights
        return self.solved.mean

    def variances(self, x: Tensor) -> Tensor:
        points, options = self.embed(x), self.system.run._options
        if options.exact_variances or not self.has_paths:
            return covariance_blocks(self.system, points[:, None]).flatten().clamp(min=1e-300)
        if self._estimator is None:
            earlier = self._earlier or Solved(x)
            seed = self.system.run._fixed_seed() if earlier.draws_seed is None else earlier.draws_seed
            start = self._padded(earlier.draws, options.num_variance_samples)
            with torch.inference_mode(False):  # What is kept must serve later calls that need gradients.
                self._estimator = VarianceEstimator(self.system, seed, start)
            self.solved.draws, self.solved.draws_seed = self._estimator.paths.weights, self._estimator.paths.seed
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
