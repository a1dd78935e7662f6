"""Posterior sample paths, less the posterior mean, by pathwise conditioning."""

import numpy as np
import torch
from torch import Tensor

from .._system import LEAST_NOISE, System
from ..kernels._expression import Expression
from ..solvers._solve import WarmStart

_PATH_SHARE = 0.2  # Of the paths' size: a residual that moves their variance by a few percent at most.
_WATCHED = 8  # Paths that stand for all.


class Paths:
    """f − K(·, X)(K + D)⁻¹(f(X) + ε), for prior draws f and noise ε. Fixed once drawn, and differentiable."""

    def __init__(
        self,
        system: System,
        count: int,
        seed: int,
        start: WarmStart | None = None,
        keep_observed: bool = False,
    ) -> None:
        if not isinstance(system.function, Expression):
            raise NotImplementedError(
                f"Sample paths need random features, and there are none for {system.function.name}. "
                "They exist for RBF, Matérn, RQ, periodic, linear, constant and index kernels, and their "
                "scales, sums and products. `rsample` works for any kernel, through the exact covariance."
            )
        self._system, self.seed = system, system.team.leading(seed)
        self._points, self._coefficients = system.points.detach(), system.coefficients.detach()
        rng = np.random.default_rng([self.seed, 3])
        self.prior = system.prior_draws(count, rng)
        observed = torch.from_numpy(rng.standard_normal((system.size, count))).to(self._points.device)
        noise_draws = observed.mul_(system.noise.detach().sqrt()[:, None])[:, :_WATCHED].clone()
        observed = system.team.broadcast(observed.add_(self.prior(self._points)))
        weights, image = self._condition(observed, noise_draws, start)
        self._products = system.products(collective=False)
        self.weights = weights.to(self._products.dtype)
        self.observed = self.image = None
        if keep_observed:
            self.observed, self.image = observed, image.to(self.weights.dtype)

    def _condition(
        self, observed: Tensor, noise_draws: Tensor, start: WarmStart | None
    ) -> tuple[Tensor, Tensor]:
        """The weights and their image, with a residual well under the paths, however far under the noise."""
        system, tolerances = self._system, self._system.noise_tolerances(observed)
        least = (LEAST_NOISE * system.matrix.scale * system.size) ** 0.5
        while True:
            solution = system.solve(observed, tolerances, start, seed=self.seed)
            weights, residual = solution.weights[:, :_WATCHED], solution.residual[:, :_WATCHED]
            # At the training rows, the paths need no product.
            paths = system.noise.detach()[:, None] * weights + residual - noise_draws
            allowed = _PATH_SHARE * max(least, paths.norm().item() / paths.shape[1] ** 0.5)
            tighter = np.minimum(tolerances, system.tolerances_for(observed, allowed / 2))
            settled = residual.norm(dim=0).max().item() <= allowed or (tighter == tolerances).all()
            image = observed - solution.residual
            if system.team.leading(int(settled or not solution.report.converged)):
                return solution.weights, image
            tolerances, start = tighter, WarmStart(solution.weights, image, 0.0)

    def update(self, points: Tensor) -> Tensor:
        """What the noisy observations of each prior draw predict at the points."""
        return self._products.multiply(self._coefficients, points, self._points, self.weights)

    def __call__(self, points: Tensor) -> Tensor:
        return self.prior(points) - self.update(points)
