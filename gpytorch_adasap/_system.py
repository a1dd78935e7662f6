"""One kernel-plus-noise system, checked and ready to solve."""

import weakref
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ._autograd import Gradients, backward_pass, last_derivatives
from ._checks import check_finite, check_noise
from ._options import Options
from .distributed._matrix import KernelMatrix
from .distributed._products import Products
from .distributed._team import Team
from .kernels._expression import Expression
from .kernels._features import PriorDraws
from .kernels._function import KernelFunction, centre
from .settings import _Run
from .solvers._accuracy import TYPICAL_ROW, Accuracy
from .solvers._projections import Projections
from .solvers._solve import Solution, WarmStart, solve

_NOISE_SHARE = 0.05
_DRAWS_SLACK = 1.25, 3.0  # For rows and cells. An error in draws reaches their variance only as its square.
LEAST_NOISE = 1e-10  # Of the kernel's scale. Tolerances follow the noise down to here.
_LEAST_TOLERANCE = 1e-13  # Of those that we tighten ourselves: near what float64 products can confirm.


def team_for(run: _Run, device: torch.device) -> Team:
    return Team(run._options.devices or (device,), run._options.process_group)


def product_dtype(function: KernelFunction, dtype: torch.dtype) -> torch.dtype:
    """The arithmetic for products that no float64 check follows."""
    return torch.float32 if dtype == torch.float32 and function.rounds_cleanly else torch.float64


class System:
    """K(x, x) + diag(noise). Its points, coefficients and noise keep their autograd history."""

    def __init__(
        self,
        function: KernelFunction,
        x: Tensor,
        hyperparameters: Tensor,
        noise: Tensor,
        run: _Run,
        keeps: bool,
    ) -> None:
        """If it `keeps` its factorised blocks, later solves are quicker."""
        self._keeps = keeps
        self.function, self.run, self.dtype, self.size = function, run, x.dtype, len(x)
        self.team = team_for(run, x.device)
        # Ranks compare first, so that bad data on one of them is an error on all.
        shared = replace(run._options, devices=None, process_group=None, progress=None, checkpoint=None)
        self.team.agree(
            options=(shared, self.team.shards, self.team.home.type, run._options.checkpoint is None),
            inputs=(x,),
            hyperparameters=(function.name, hyperparameters, noise),
        )
        check_finite("x, the training inputs", x)
        check_finite("the kernel's hyperparameters", hyperparameters)
        check_noise(noise)
        self.origin = centre(x)
        self.points, self.coefficients = function.embed(x, hyperparameters, self.origin)
        check_finite("the inputs divided by the kernel's hyperparameters", self.points)
        self.noise = noise.double()
        self.refined = False

    @cached_property
    def matrix(self) -> KernelMatrix:
        matrix = KernelMatrix(self.function, self.points, self.coefficients, self.noise, self.team)
        # The factors there refer back to the matrix, and are too large to wait for the cycle collector.
        weakref.finalize(self, matrix.workspace.clear)
        return matrix

    @property
    def requires_grad(self) -> bool:
        return torch.is_grad_enabled() and any(
            t.requires_grad for t in (self.points, self.coefficients, self.noise)
        )

    def products(self, collective: bool = True, dtype: torch.dtype | None = None) -> Products:
        dtype = dtype or (torch.float64 if self.refined else product_dtype(self.function, self.dtype))
        return Products(self.function, self.team if collective else self.team.alone(), dtype)

    def prior_draws(
        self, count: int, rng: np.random.Generator, dtype: torch.dtype | None = None, **options: Any
    ) -> PriorDraws:
        """Functions of covariance K. Only an `Expression` has the random features for them."""
        assert isinstance(self.function, Expression)
        like = self.coefficients.detach().to(self.team.home, dtype or self.dtype)
        features = self.run._options.num_features
        return PriorDraws(
            self.function.layout, like, count, features, rng, self.points.detach()[0], **options
        )

    def tolerances_for(self, rhs: Tensor, allowed: Tensor | float) -> ndarray:
        """The user's tolerance, tightened for each column until its residual's norm is under `allowed`."""
        shares, tolerance = allowed / rhs.detach().double().norm(dim=0), self.run._options.tolerance
        return shares.nan_to_num(1.0).clamp(min(tolerance, _LEAST_TOLERANCE), tolerance).cpu().numpy()

    def noise_tolerances(self, rhs: Tensor, share: float = _NOISE_SHARE) -> ndarray:
        """Tolerances that also keep the residual to a share of the noise's standard deviation."""
        precision = (1 / self.noise.detach().clamp(min=LEAST_NOISE * self.matrix.scale)).mean()
        return self.tolerances_for(rhs, share * (self.size / precision).sqrt())

    def solve(
        self,
        rhs: Tensor,
        tolerances: ndarray | None = None,
        start: Tensor | WarmStart | None = None,
        dtype: torch.dtype = torch.float64,
        seed: int | None = None,
        accuracy: Accuracy | None = None,
    ) -> Solution:
        """Solve without gradients, and report it."""
        run, rhs = self.run, rhs.detach()
        self.team.agree(right_hand_sides=(rhs, start is None))
        check_finite("the right-hand side", rhs)
        if tolerances is None:
            tolerances = np.full(rhs.shape[1], run._options.tolerance)
        # Never torch's seed, so that a cached solve equals the one that a fresh model would make.
        seed = (run._options.seed or 0) if seed is None else seed
        start = WarmStart(start) if isinstance(start, Tensor) else start
        try:
            solution = solve(
                self.matrix, rhs, run._options, seed, run._memory, tolerances, start, dtype, accuracy
            )
        except BaseException:
            self.matrix.workspace.clear()
            raise
        if not self._keeps:
            self.matrix.workspace.clear()
        for kept in self.matrix.workspace.values():
            if isinstance(kept, Projections) and kept.pivots is not None:
                kept.pivots.release()
        self.refined |= solution.refined
        run._record(solution.report)
        return solution

    def solve_to_predict(
        self, rhs: Tensor, start: WarmStart | None, draws_seed: int | None = None
    ) -> Solution:
        """Solve until predictions from the weights are right in standard deviations of the posterior."""
        looseness = max(1.0, self.run._options.tolerance / Options.tolerance)
        rows, cells = (looseness * slack for slack in ((1, 1) if draws_seed is None else _DRAWS_SLACK))
        tolerances = self.noise_tolerances(rhs, rows * TYPICAL_ROW)
        return self.solve(
            rhs, tolerances, start, seed=draws_seed, accuracy=Accuracy(self.matrix, rows, cells)
        )

    def with_gradient(self, rhs: Tensor, weights: Tensor, tolerance: float | None = None) -> Tensor:
        """The weights that solve for `rhs`, with the gradient of an exact solve."""
        return _Solved.apply(self, tolerance, weights, rhs, self.points, self.coefficients, self.noise)

    def quadratic_forms(self, vectors: Tensor, rhs: Tensor) -> Tensor:
        """A zero for each column v, with the gradient of vᵀ(K + D)v − 2vᵀy in all but v.

        `rhs` holds y for the first columns. It is zero for the others.
        """
        return _QuadraticForms.apply(self, vectors.detach(), rhs, self.points, self.coefficients, self.noise)

    @torch.no_grad()
    def _pull_back(self, left: Tensor, right: Tensor, needed: tuple[bool, ...]) -> Gradients:
        """The gradients of sum(left * ((K + D) @ right)) in the points, coefficients and noise.

        left @ right.T must be symmetric.
        """
        in_kernel: Gradients = (None, None)
        if needed[0] or needed[1]:
            in_kernel = self.products().symmetric_gradient(self.coefficients, self.points, left, right)
        return *in_kernel, (left * right).sum(1)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, system: System, tolerance: float | None, weights: Tensor, *tensors: Tensor
    ) -> Tensor:
        ctx.system, ctx.tolerance, ctx.weights, ctx.sources = system, tolerance, weights, tensors
        return weights.clone()

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        system = ctx.system
        tolerances = None if ctx.tolerance is None else np.full(cotangent.shape[1], ctx.tolerance)
        adjoint = system.solve(cotangent, tolerances).weights
        sides = torch.cat([adjoint, ctx.weights], dim=1) / -2, torch.cat([ctx.weights, adjoint], dim=1)
        subject = "a solve in its hyperparameters or training inputs"
        in_matrix = system._pull_back(*sides, ctx.needs_input_grad[4:])
        in_rhs = system.with_gradient(cotangent, adjoint, ctx.tolerance)
        return None, None, None, in_rhs, *last_derivatives(in_matrix, subject, cotangent, *ctx.sources)


class _QuadraticForms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, system: System, vectors: Tensor, *tensors: Tensor) -> Tensor:
        ctx.system, ctx.vectors, ctx.sources = system, vectors, tensors
        return vectors.new_zeros(vectors.shape[1])

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        scaled = ctx.vectors * cotangent.detach()
        in_rhs = -2 * scaled[:, : ctx.sources[0].shape[1]]
        in_matrix = ctx.system._pull_back(scaled, ctx.vectors, ctx.needs_input_grad[3:])
        subject = "the marginal likelihood, `inv_quad` or `logdet`"
        return None, None, *last_derivatives((in_rhs, *in_matrix), subject, cotangent, *ctx.sources)
