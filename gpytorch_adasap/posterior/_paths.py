"""Posterior sample paths, less the posterior mean, by pathwise conditioning."""

import copy
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..kernels._features import FEATURE_SETS
from ..kernels._formula_kernel import FormulaKernel
from ..solvers._solve import WarmStart
from ..support._purpose import Purpose
from ..system._rounding import PrecisionChoice
from ..system._system import System
from ..system._tolerances import solve_for_draws

_DRAWS_OF_A_SET = 16
_PRUNING_PATHS = 512  # So many are most likely drawn to prune a baseline, which is often the training rows.


class Paths:
    """f − K(·, X)(K + D)⁻¹(f(X) + ε), for prior draws f and noise ε. Fixed once drawn, and differentiable."""

    def __init__(
        self,
        system: System,
        precision: PrecisionChoice,
        count: int,
        seed: int,
        purpose: Purpose,
        start: WarmStart | None = None,
        keep_observed: bool = False,
    ) -> None:
        """Draw `count` paths and solve for them.

        With `keep_observed`, `observed` holds f(X) + ε, and `image` the weights' product with K + D.
        """
        if not isinstance(system.function, FormulaKernel):
            raise NotImplementedError(
                f"Sample paths need random features, and there are none for {system.function.name}. "
                "They exist for most of GPyTorch's and BoTorch's own kernels, and their scales, sums and "
                "products. `rsample` works for any kernel, through the exact covariance."
            )
        self.count, self.seed = count, system.shards.from_first_rank(seed)
        self._points, self._coefficients = system.points.detach(), system.coefficients.detach()
        # Beside a near-linear solve, features are costly. So variance draws share them, and use float32
        # at the training rows where they can.
        is_thrifty = purpose == "variances" and system.is_near_linear
        sets = min(FEATURE_SETS, -(-count // _DRAWS_OF_A_SET)) if is_thrifty else FEATURE_SETS
        draw = partial(system.prior_draws, count, rough_decades=precision.rough_decades, sets=sets)
        rng = np.random.default_rng([self.seed, 3])
        at_rows = draw(copy.deepcopy(rng), precision.draws_dtype(torch.float32)) if is_thrifty else None
        self.prior = draw(rng, precision.draws_dtype(system.dtype))
        observed = torch.from_numpy(rng.standard_normal((system.size, count))).to(self._points.device)
        observed.mul_(system.noise.detach().sqrt()[:, None])
        noise = observed.clone() if count >= _PRUNING_PATHS and not keep_observed else None
        observed = system.shards.broadcast(observed.add_((at_rows or self.prior)(self._points)))
        solution = solve_for_draws(system, observed, purpose, start, self.seed)
        self._products = precision.products_for(solution.weights)
        self.weights = solution.weights.to(self._products.dtype)
        self.observed = self.image = self._at_rows = None
        if noise is not None:  # f − K w is D w + residual − ε, with no product.
            self._at_rows = (
                solution.residual.addcmul(system.matrix.noise[:, None], solution.weights).sub_(noise).float()
            )
        if keep_observed:
            self.observed, self.image = observed, (observed - solution.residual).to(self.weights.dtype)

    def update(self, points: Tensor) -> Tensor:
        """What the noisy observations of each prior draw predict at the points."""
        return self._products.multiply(self._coefficients, points, self._points, self.weights)

    def __call__(self, points: Tensor) -> Tensor:
        if self._at_rows is not None and not points.requires_grad and torch.equal(points, self._points):
            return self._at_rows.double()
        return self.prior(points) - self.update(points)
