"""One kernel-plus-noise system, checked and ready to solve."""

import copy
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..backends._prior_draws import PriorDraws
from ..context._dense_warnings import warn_once
from ..context._options import Options
from ..context._scope import Scope
from ..kernels._features import ROUGH_DECADES, needs_float64
from ..kernels._formula_kernel import FormulaKernel
from ..kernels._function import KernelFunction, centre
from ..matrix._footprint import require, retried, set_aside
from ..matrix._matrix import KernelMatrix
from ..matrix._noise import Noise
from ..matrix._products import KernelProducts
from ..matrix._tasks import IndependentTasks
from ..policy._memory import Need, need_of_solves, need_of_training
from ..policy._precision import dtype_for
from ..routes._route import Route
from ..routes._router import Router, allows_cholesky, may_split
from ..solvers._solve import Solution, SolveSettings, WarmStart, solve
from ..solvers._stopping import ResidualLimits
from ..support._checks import check_finite, check_noise
from ..support._devices import widened
from ..support._purpose import Purpose
from ._crowding import Crowding
from ._trial_rows import TrialRows

Part = TypeVar("Part")

_KEOPS_TAKES_TURNS = (
    "KeOps waits for each product, so the GPUs of one process take turns. Install Triton, or run a process "
    "for each GPU with process_group=."
)
_NO_GPU_KERNEL = (
    "{} has no fused GPU kernel, so plain torch evaluates it, much of the time in float64. On most cards "
    "that is slow, and devices=['cpu'] may be quicker. backend='torch' ends this warning."
)


def product_dtype(function: KernelFunction, dtype: torch.dtype) -> torch.dtype:
    """The precision for products with data of `dtype`, when no float64 check follows them."""
    return torch.float32 if dtype == torch.float32 and function.is_stable_in_float32 else torch.float64


class System:
    """K(x, x) + D. Its points, coefficients and noise keep their autograd history.

    It owns the kernel matrix that solvers see, and the factors that they keep from one solve to the next.
    """

    def __init__(
        self,
        function: KernelFunction,
        x: Tensor,
        hyperparameters: Tensor,
        noise: Noise,
        scope: Scope,
        keep_factors: bool = True,
        permits_cholesky: bool = False,
    ) -> None:
        """`keep_factors` trades memory for quicker later solves. Only a posterior `permits_cholesky`."""
        self.function, self.scope, self.dtype, self.size = function, scope, x.dtype, len(x)
        self.options, self.shards = scope.options, scope.shards_for(x.device)
        # Ranks compare first, so that bad data on one of them is an error on all.
        common = self.options.portable().overridden_by(Options(progress=False))
        self.shards.check_ranks_agree(
            options=(
                common,
                self.shards.count,
                self.shards.main_device.type,
                self.options.checkpoint is None,
            ),
            inputs=(x,),
            hyperparameters=(function.name, hyperparameters, noise.variances),
        )
        self.shards.measure_gpus(x.device)
        check_finite("x, the training inputs", x)
        check_finite("the kernel's hyperparameters", hyperparameters)
        check_noise(noise.variances)
        self.origin = centre(x)
        self.points, self.coefficients = function.embed(x, hyperparameters, self.origin)
        check_finite("the inputs divided by the kernel's hyperparameters", self.points)
        self.noise = Noise(*map(widened, noise.tensors))
        self._keep_factors, self._permits_cholesky = keep_factors, permits_cholesky
        self._parts: dict[str, Any] = {}
        self.lock = threading.RLock()  # Held by a thread that solves, or that fills a cache of solves.

    def _part(self, name: str, make: Callable[[], Part]) -> Part:
        """It is made when first needed, and shared with the same system in other contexts."""
        if name not in self._parts:
            with self.lock, torch.inference_mode(False):
                if name not in self._parts:
                    self._parts[name] = make()
        return self._parts[name]

    def _new_matrix(self) -> KernelMatrix:
        set_aside(self.shards, self.points.device, self.size, self._need(need_of_solves, 1))
        return KernelMatrix(
            self.function, self.points, self.coefficients, self.noise, self.shards, self._may_split
        )

    @property
    def _may_split(self) -> bool:
        return may_split(self.options, self.function, self.size)

    def _need(self, kind: Callable[[int, int, bool], Need], columns: int) -> Need:
        return kind(self.points.shape[1], columns, self._may_split)

    def require_room_for_solve(self, columns: int) -> None:
        work = f"Solving for {columns} columns" if columns > 1 else "A solve"
        require(self.shards, self.points.device, self.size, self._need(need_of_solves, columns), work)

    def require_room_for_training(self, columns: int) -> None:
        require(self.shards, self.points.device, self.size, self._need(need_of_training, columns), "Training")

    def columns_that_fit(self, most: int) -> int:
        """For right-hand sides that can come a few at a time."""
        return max(1, min(most, self.shards.room_for("wide columns", self.points.device) // (8 * self.size)))

    def _new_router(self) -> Router:
        return Router(self.options, self.matrix, self.independent_tasks, self.dtype, self._keep_factors)

    @property
    def matrix(self) -> KernelMatrix:
        return self._part("matrix", self._new_matrix)

    @property
    def router(self) -> Router:
        return self._part("router", self._new_router)

    @property
    def crowding(self) -> Crowding:
        return self._part("crowding", lambda: Crowding(self.matrix))

    @property
    def trial_rows(self) -> TrialRows:
        return self._part("trial rows", lambda: TrialRows(self.matrix))

    @property
    def independent_tasks(self) -> IndependentTasks | None:
        return self._part("tasks", lambda: IndependentTasks.of(self.matrix))

    @property
    def route(self) -> Route:
        return self.router.route

    def under(self, scope: Scope) -> "System":
        """The same matrix and factors in another context, whose options must shape solves as ours do."""
        other = copy.copy(self)
        other.scope, other.options = scope, scope.options
        return other

    def on_points(
        self, function: KernelFunction, points: Tensor, noise: Noise, keep_factors: bool = True
    ) -> "System":
        """Another system with our coefficients and options, and with no autograd history."""
        other = copy.copy(self)
        other.function, other.points, other.size, other.noise = function, points.detach(), len(points), noise
        other.coefficients, other._keep_factors = (
            self.coefficients.detach(),
            self._keep_factors and keep_factors,
        )
        other._parts, other.lock = {}, threading.RLock()
        return other

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """Those in which a solve has gradients."""
        return self.points, self.coefficients, *self.noise.tensors

    @property
    def requires_grad(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.tensors)

    @property
    def may_factorise(self) -> bool:
        fits = 4 * self.size**2 <= self.shards.room_for("whole factor")
        return fits and self._permits_cholesky and allows_cholesky(self.options, self.size)

    def expect(self, columns: int) -> None:
        """Say that so many columns will follow a few at a time. Together they may repay a Cholesky factor."""
        if self.may_factorise:
            self.router.prefers_cholesky(columns)

    @property
    def product_dtype(self) -> torch.dtype:
        return torch.float64 if self.router.needs_float64 else product_dtype(self.function, self.dtype)

    @property
    def unchecked_dtype(self) -> torch.dtype:
        """The precision for products of a likelihood, which no float64 residual checks."""
        is_risky = self.router.needs_float64 or not self.function.is_stable_in_float32
        return torch.float64 if is_risky else self.matrix.dtype_for("unchecked products")

    def felt_noise(self, vectors: Tensor) -> float:
        """The noise against which a product with columns of covariance (K + D)⁻¹ is rounded.

        Their size tells it, and a few precise rows hardly lower it. Where float64 is quick, the least serves.
        """
        least = self.matrix.noise.least
        if not self.shards.has_slow_float64:
            return least
        return max(least, 1 / (float(vectors.square().mean(0).max()) + 1e-300))

    def gradient_dtype(self, vectors: Tensor) -> torch.dtype:
        """The precision for a likelihood's gradient, from such columns."""
        if not (self.shards.has_slow_float64 and self.function.is_stable_in_float32):
            return self.unchecked_dtype
        return dtype_for("unchecked products", self.felt_noise(vectors), self.matrix.scale)

    def products(
        self, dtype: torch.dtype = torch.float64, error: float = 0.0, rounding: float = 0.0
    ) -> KernelProducts:
        """Differentiable products with this kernel at any points, on this rank's devices alone."""
        return KernelProducts(self.function, self.shards.on_this_rank(), dtype, error, rounding=rounding)

    def prior_draws(
        self,
        count: int,
        rng: np.random.Generator,
        dtype: torch.dtype | None = None,
        gaussian: bool = True,
        rough_decades: int = ROUGH_DECADES,
    ) -> PriorDraws:
        """Functions of covariance K. Only a `FormulaKernel` has the random features for them."""
        assert isinstance(self.function, FormulaKernel)
        dtype = torch.float64 if needs_float64(self.function.formula) else dtype or self.dtype
        coefficients = self.coefficients.detach().to(self.shards.main_device, dtype)
        formula, features, origin = self.function.formula, self.options.num_features, self.points.detach()[0]
        return PriorDraws(formula, coefficients, count, features, rng, origin, gaussian, rough_decades)

    def solve(
        self,
        rhs: Tensor,
        purpose: Purpose,
        tolerances: ndarray | None = None,
        start: Tensor | WarmStart | None = None,
        dtype: torch.dtype = torch.float64,
        seed: int | None = None,
        limits: ResidualLimits | None = None,
        unlimited: int = 0,
    ) -> Solution:
        """Solve without gradients, and report it to the run.

        `tolerances` has one for each column, by default the user's. The weights survive rounding to `dtype`.
        """
        options, rhs = self.options, rhs.detach()
        self.shards.check_ranks_agree(right_hand_sides=(rhs, start is None))
        check_finite("the right-hand side", rhs)
        if tolerances is None:
            tolerances = np.full(rhs.shape[1], options.tolerance)
        # Never torch's seed, so that a cached solve equals the one that a fresh model would make.
        seed = (options.seed or 0) if seed is None else seed
        start = WarmStart(start) if isinstance(start, Tensor) else start
        self.require_room_for_solve(rhs.shape[1])

        def attempt() -> Solution:
            route, successor = self.router.for_solve(rhs.shape[1], self.may_factorise)
            settings = SolveSettings(
                route.method,
                successor,
                options.tolerance,
                options.max_passes,
                options.progress,
                self.scope.checkpoint(),
            )
            try:
                solution = solve(settings, rhs, purpose, tolerances, seed, start, dtype, limits, unlimited)
            except BaseException:  # An interrupted solve may leave factors half made.
                self.router.release()
                raise
            self.router.record(route, solution, self.may_factorise)
            return solution

        with self.lock:
            solution = retried(self.shards, attempt)
        self.scope.record(solution.report)
        self._warn_of_slow_gpus(solution.report.backend)
        return solution

    def _warn_of_slow_gpus(self, backend: str) -> None:
        gpus = {device for device in self.shards.devices if device.type == "cuda"}
        if "keops" in backend and len(gpus) > 1:
            warn_once(self.scope, _KEOPS_TAKES_TURNS)
        if gpus and self.options.backend == "auto" and not isinstance(self.function, FormulaKernel):
            warn_once(self.scope, _NO_GPU_KERNEL.format(self.function.name))
