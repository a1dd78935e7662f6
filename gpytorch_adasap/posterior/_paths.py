"""Posterior sample paths, less the posterior mean, by pathwise conditioning."""

import numpy as np
import torch
from torch import Tensor

from ..kernels._formula_kernel import FormulaKernel
from ..solvers._solve import WarmStart
from ..support._purpose import Purpose
from ..system._rounding import PrecisionChoice
from ..system._system import System
from ..system._tolerances import solve_for_draws
from ._solved import SolvedColumns, SolvedDraws

_PRUNING_PATHS = 512  # So many are most likely drawn to prune a baseline, which is often the training rows.


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, 3])


def solve_draws(
    system: System,
    precision: PrecisionChoice,
    count: int,
    seed: int,
    purpose: Purpose,
    start: WarmStart | None = None,
) -> SolvedDraws:
    """Draw `count` functions from the prior, and solve for their noisy values at the training rows."""
    if not isinstance(system.function, FormulaKernel):
        raise NotImplementedError(
            f"Sample paths need random features, and there are none for {system.function.name}. "
            "They exist for most of GPyTorch's and BoTorch's own kernels, and their scales, sums and "
            "products. `rsample` works for any kernel, through the exact covariance."
        )
    system.require_room_for_solve(count)
    seed, for_variances = system.shards.from_first_rank(seed), purpose == "variances"
    features = precision.draws_dtype(system.dtype)
    rng, decades, points = _generator(seed), precision.rough_decades, system.points.detach()
    prior = system.prior_draws(count, rng, features, rough_decades=decades)
    noise = system.matrix.noise
    observed = noise.draw(torch.from_numpy(rng.standard_normal((system.size, count))).to(points.device))
    errors = observed.clone() if count >= _PRUNING_PATHS and not for_variances else None
    observed = system.shards.broadcast(observed.add_(prior(points)))
    weights, residual, report, *_ = solve_for_draws(system, observed, purpose, start, seed)
    dtype = precision.dtype_for(weights)
    image = (observed - residual).to(dtype) if for_variances else None
    error = precision.split_error_for(weights)
    columns = SolvedColumns(weights.to(dtype), image, dtype, error, report.converged)
    # f − K w is D w + residual − ε, with no product.
    at_rows = None if errors is None else noise.multiply(weights).add_(residual).sub_(errors).float()
    return SolvedDraws(seed, decades, features, columns, at_rows)


class Paths:
    """f − K(·, X)(K + D)⁻¹(f(X) + ε), for prior draws f and noise ε. Fixed once drawn, and differentiable."""

    def __init__(self, system: System, draws: SolvedDraws) -> None:
        self.draws, self.count = draws, draws.columns.weights.shape[1]
        self._points, self._coefficients = system.points.detach(), system.coefficients.detach()
        self._products = system.products(
            draws.columns.dtype, draws.columns.split_error, system.matrix.harmless_rounding
        )
        self.prior = system.prior_draws(
            self.count, _generator(draws.seed), draws.dtype, rough_decades=draws.rough_decades
        )

    def update(self, points: Tensor) -> Tensor:
        """What the noisy observations of each prior draw predict at the points."""
        return self._products.multiply(self._coefficients, points, self._points, self.draws.columns.weights)

    def __call__(self, points: Tensor) -> Tensor:
        at_rows = self.draws.at_rows
        if at_rows is not None and not points.requires_grad and torch.equal(points, self._points):
            return at_rows.double()
        return self.prior(points) - self.update(points)
