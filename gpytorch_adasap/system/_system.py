"""One kernel-plus-noise system, checked and ready to solve."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..backends._prior_draws import PriorDraws
from ..context._dense_warnings import warn_once
from ..context._options import Options
from ..context._scope import Scope
from ..kernels._features import FEATURE_SETS, ROUGH_DECADES, needs_float64
from ..kernels._formula_kernel import FormulaKernel
from ..kernels._function import KernelFunction, centre
from ..matrix._matrix import KernelMatrix
from ..matrix._products import KernelProducts
from ..solvers._adasap import Adasap
from ..solvers._protocol import PreparedSolver, Solver
from ..solvers._solve import Solution, SolveSettings, WarmStart, solve
from ..solvers._stopping import ResidualLimits, Successor
from ..support._checks import check_finite, check_noise
from ..support._devices import widened
from ..support._purpose import Purpose
from ._cells import Cells
from ._direct import CholeskyChoice, allows_cholesky
from ._route import RouteChoice, may_split

_KEOPS_TAKES_TURNS = (
    "KeOps waits for each product, so the GPUs of one process take turns. Install Triton, or run a process "
    "for each GPU with process_group=."
)


def product_dtype(function: KernelFunction, dtype: torch.dtype) -> torch.dtype:
    """The precision for products with data of `dtype`, when no float64 check follows them."""
    return torch.float32 if dtype == torch.float32 and function.is_stable_in_float32 else torch.float64


class System:
    """K(x, x) + diag(noise). Its points, coefficients and noise keep their autograd history.

    It owns the kernel matrix that solvers see, and the factors that they keep from one solve to the next.
    """

    def __init__(
        self,
        function: KernelFunction,
        x: Tensor,
        hyperparameters: Tensor,
        noise: Tensor,
        scope: Scope,
        keep_factors: bool,
    ) -> None:
        """`keep_factors` trades memory for quicker later solves."""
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
            hyperparameters=(function.name, hyperparameters, noise),
        )
        check_finite("x, the training inputs", x)
        check_finite("the kernel's hyperparameters", hyperparameters)
        check_noise(noise)
        self.origin = centre(x)
        self.points, self.coefficients = function.embed(x, hyperparameters, self.origin)
        check_finite("the inputs divided by the kernel's hyperparameters", self.points)
        self.noise = widened(noise)
        self.refined = False  # Whether some solve found float32 products too coarse.
        self._keep_factors = keep_factors
        self._prepared: dict[Solver, PreparedSolver] = {}
        self._direct: CholeskyChoice | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_prepared": {}, "options": self.options.portable()}

    @cached_property
    def matrix(self) -> KernelMatrix:
        splits = may_split(self.options, self.function, self.size)
        return KernelMatrix(self.function, self.points, self.coefficients, self.noise, self.shards, splits)

    @cached_property
    def routes(self) -> RouteChoice:
        return RouteChoice(self.options, self.matrix)

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.matrix)

    @property
    def requires_grad(self) -> bool:
        return torch.is_grad_enabled() and any(
            t.requires_grad for t in (self.points, self.coefficients, self.noise)
        )

    @property
    def is_near_linear(self) -> bool:
        """Whether a solve for one column goes to `Vecchia` with a split product."""
        return self.prepared_solver().is_near_linear

    def prepared_solver(self, solver: Solver | None = None) -> PreparedSolver:
        """By default, the one that would solve for one column."""
        solver = solver or self.routes.for_columns(1).solver
        if solver not in self._prepared:
            self._prepared[solver] = solver._prepare(self.matrix)
        return self._prepared[solver]

    def permit_cholesky(self) -> None:
        """Let a dense factor take over where it is quicker. The public operator never asks for this."""
        if allows_cholesky(self.options, self.size):
            self._direct = CholeskyChoice(self.matrix, self._keep_factors)

    def expect(self, columns: int) -> None:
        """Say that solves for so many columns are about to follow."""
        if self._direct is not None:
            self._direct.expect(columns)

    def release_factors(self) -> None:
        self._prepared = {}

    def products(self, collective: bool = True, dtype: torch.dtype | None = None) -> KernelProducts:
        """Differentiable products with this kernel. All ranks must take part in `collective` ones."""
        dtype = dtype or (torch.float64 if self.refined else product_dtype(self.function, self.dtype))
        return KernelProducts(self.function, self.shards if collective else self.shards.on_this_rank(), dtype)

    def prior_draws(
        self,
        count: int,
        rng: np.random.Generator,
        dtype: torch.dtype | None = None,
        gaussian: bool = True,
        rough_decades: int = ROUGH_DECADES,
        sets: int = FEATURE_SETS,
    ) -> PriorDraws:
        """Functions of covariance K. Only a `FormulaKernel` has the random features for them."""
        assert isinstance(self.function, FormulaKernel)
        dtype = torch.float64 if needs_float64(self.function.formula) else dtype or self.dtype
        coefficients = self.coefficients.detach().to(self.shards.main_device, dtype)
        formula, features, origin = self.function.formula, self.options.num_features, self.points.detach()[0]
        return PriorDraws(formula, coefficients, count, features, rng, origin, gaussian, rough_decades, sets)

    def solve(
        self,
        rhs: Tensor,
        purpose: Purpose,
        tolerances: ndarray | None = None,
        start: Tensor | WarmStart | None = None,
        dtype: torch.dtype = torch.float64,
        seed: int | None = None,
        limits: ResidualLimits | None = None,
    ) -> Solution:
        """Solve without gradients, and report it to the run.

        `tolerances` has one for each column, by default the user's. The weights survive rounding to `dtype`.
        """
        options, rhs = self.options, rhs.detach()
        self.shards.check_ranks_agree(right_hand_sides=(rhs, start is None))
        check_finite("the right-hand side", rhs)
        if tolerances is None:
            tolerances = np.full(rhs.shape[1], options.tolerance)
        if self._direct is not None and (factor := self._direct.factor_for(rhs.shape[1])) is not None:
            self.release_factors()
            solution = factor.solve(rhs, tolerances)
            if solution.report.converged:
                return self._reported(solution, purpose, "Cholesky", self.matrix.backend_name)
            start = solution.weights  # Rounding left it short. Iterating will mend that, or warn.
        # Never torch's seed, so that a cached solve equals the one that a fresh model would make.
        seed = (options.seed or 0) if seed is None else seed
        start = WarmStart(start) if isinstance(start, Tensor) else start
        solver, patience = self.routes.for_columns(rhs.shape[1])
        prepared = self.prepared_solver(solver)
        split = self.matrix.split if prepared.is_near_linear else None
        split_before = split.count if split else 0
        successor = Successor(self.prepared_solver(Adasap()), patience) if patience < math.inf else None
        settings = SolveSettings(
            prepared,
            options.tolerance,
            options.max_passes,
            options.progress,
            self.scope.checkpoint(),
            successor,
        )
        kept, self._prepared = self._prepared, {}  # An interrupted solve may leave factors half made.
        solution = solve(self.matrix, rhs, settings, tolerances, seed, start, dtype, limits)
        if self._keep_factors:
            for own in kept.values():
                own.release_scratch()
            self._prepared = kept
        self.refined |= solution.refined
        if self._direct is not None:
            self._direct.record(rhs.shape[1], solution.report.passes)
        if successor is not None:
            self.routes.record(math.inf if solution.handed_over else solution.report.passes)
        names = [type(solver).__name__, *["Adasap"] * solution.handed_over]
        backends = ["split"] if split and split.count > split_before else []
        backends += [self.matrix.backend_name] if solution.handed_over or not backends else []
        return self._reported(solution, purpose, "+".join(names), "+".join(backends))

    def _reported(self, solution: Solution, purpose: Purpose, solver: str, backend: str) -> Solution:
        rows, columns = solution.weights.shape
        report = replace(
            solution.report, rows=rows, columns=columns, solver=solver, backend=backend, purpose=purpose
        )
        self.scope.record(report)
        if "keops" in backend and len({d for d in self.shards.devices if d.type == "cuda"}) > 1:
            warn_once(self.scope, _KEOPS_TAKES_TURNS)
        return solution._replace(report=report)
