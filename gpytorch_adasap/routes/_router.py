"""Picks the route of each solve with one matrix. It counts operations, and reads no clock."""

import math
import warnings
from collections.abc import Iterator

import torch
from linear_operator.utils.warnings import PerformanceWarning

from ..backends._choice import SPLIT_COMPANIONS
from ..context._options import Options
from ..kernels._formula_kernel import FormulaKernel
from ..kernels._function import KernelFunction
from ..matrix._dense_product import DenseProduct
from ..matrix._matrix import KernelMatrix
from ..matrix._split_product import SplitProduct
from ..matrix._tasks import IndependentTasks
from ..solvers._adasap import Adasap
from ..solvers._cholesky import Cholesky
from ..solvers._solve import Solution
from ..solvers._stopping import Successor
from ..solvers._vecchia import USUAL_PASSES, Vecchia
from ._costs import Costs, may_repay_planning
from ._dense import DenseRoute
from ._layouts import Layouts, is_near, position
from ._near_linear import NearLinearRoute
from ._route import Preconditioned, Route
from ._tasks import TaskRoute

_MOST_INPUTS = 3  # With more, near rows no longer screen off the far ones.
_DENSE_PASSES = 8.0  # Of a usual solve by ADASAP.
_SHARED_COLUMNS = 64  # About so many are solved together.
# Only a user who has lowered `min_size` gets here with fewer rows, and then wants the iterative solver.
_CHOLESKY_FROM = 4096
_KEPT_FAILURES = 1000
# A mean, variances and a few samples. With compiled entries they stay matrix-free, and otherwise one
# factor may serve them all.
_PLAIN_SOLVES, _PLAIN_COLUMNS = 3, 200


def may_split(options: Options, function: KernelFunction, size: int) -> bool:
    """Whether the near-linear route is a candidate. Its matrix must then be in tree order."""
    if not isinstance(function, FormulaKernel):
        return False
    if options.solver is not None:
        return isinstance(options.solver, Vecchia)
    is_allowed = options.backend in SPLIT_COMPANIONS and function.num_inputs <= _MOST_INPUTS
    return is_allowed and may_repay_planning(size, _DENSE_PASSES)


def allows_cholesky(options: Options, size: int) -> bool:
    """A user who names a solver, back end, devices, ranks or a checkpoint gets an iterative solver."""
    named = (options.solver, options.devices, options.process_group, options.checkpoint)
    is_left_to_us = all(value is None for value in named) and options.backend == "auto"
    return is_left_to_us and _CHOLESKY_FROM <= size <= options.max_cholesky_size


class Router:
    """Gives the user's solver, or else the one that should be quickest. Every rank gets the same.

    It learns from each solve. Unless it may `keep` factors, each solve has to repay its own.
    """

    def __init__(
        self,
        options: Options,
        matrix: KernelMatrix,
        tasks: IndependentTasks | None,
        dtype: torch.dtype,
        keep: bool,
    ) -> None:
        """`dtype` is the data's."""
        self._matrix, self._keep, self._max_passes = matrix, keep, options.max_passes
        self._costs, named = Costs(matrix, options.tolerance), options.solver
        if isinstance(named, Vecchia) and not isinstance(matrix.function, FormulaKernel):
            message = f"Vecchia needs a fast-path kernel, so Adasap solves with {matrix.function.name}."
            warnings.warn(message, PerformanceWarning, stacklevel=2)
            named = Adasap()
        split = SplitProduct.of(matrix) if may_split(options, matrix.function, matrix.size) else None
        self._near_linear = None if split is None else NearLinearRoute(named or Vecchia(), split)
        self._dense = DenseRoute(named or Adasap(), DenseProduct(matrix))
        self._factor_dtype = torch.promote_types(dtype, matrix.dtype_for("whole factors"))
        self._direct = DenseRoute(Cholesky(self._factor_dtype), self._dense.product)
        self._by_tasks = None if named or not tasks else TaskRoute(self._dense.product, tasks, self._costs)
        self._is_named = named is not None
        # The passes to expect of each route. They are infinite for one that has given up.
        self._passes: dict[Route | None, float] = {
            self._near_linear: USUAL_PASSES,
            self._by_tasks: _DENSE_PASSES,
            self._dense: _DENSE_PASSES,
            self._direct: 0,
        }
        self._near_linear_costs: dict[int, float] = {}  # Of a pass, by its columns. Each takes planning.
        self._solves, self._lost = 0, 0.0  # How much more the solves have cost than with a Cholesky factor.
        self._is_factor_due = False
        self.needs_float64 = False  # Whether some solve found float32 products too coarse.

    def _pass_cost(self, route: Route, columns: int) -> float:
        if not isinstance(route, NearLinearRoute):
            return self._costs.dense_pass(columns)
        if (shared := min(columns, _SHARED_COLUMNS)) not in self._near_linear_costs:
            self._near_linear_costs[shared] = self._costs.near_linear_pass(route.product, shared)
        return self._near_linear_costs[shared] * columns / shared

    def _affordable_passes(self, route: Route, columns: int) -> int:
        """How many near-linear passes cost as much as a dense solve."""
        columns = min(columns, _SHARED_COLUMNS)
        spare = _DENSE_PASSES * self._costs.dense_pass(columns) - self._costs.near_linear_set_up()
        return self._matrix.shards.from_first_rank(int(spare / self._pass_cost(route, columns)))

    def _iterative(self, columns: int) -> tuple[Route, float]:
        """The quickest route without a Cholesky factor, and the passes after which ADASAP takes over."""
        if (route := self._near_linear) is not None:
            if self._is_named:
                return route, math.inf
            if (affordable := self._affordable_passes(route, columns)) >= self._passes[route]:
                return route, max(4 * USUAL_PASSES, min(affordable, self._max_passes * 2 / 3))
        if self._by_tasks is not None and self._passes[self._by_tasks] < math.inf:
            return self._by_tasks, self._max_passes * 2 / 3
        return self._dense, math.inf

    @property
    def route(self) -> Route:
        """That of a solve for one column, which all work other than solves follows."""
        return self._iterative(1)[0]

    def _saving(self, route: Route, columns: int) -> float:
        """Of a solve with a Cholesky factor that is already there, over one by this route."""
        direct = self._costs.cholesky_solve(columns, self._factor_dtype)
        return self._passes[route] * self._pass_cost(route, columns) - direct

    def prefers_cholesky(self, columns: int) -> bool:
        """It does once iterating has cost, or is about to cost, as much more as the factor does.

        By this model, a long run of solves takes at most twice as long as by the better method.
        """
        if self._passes[self._direct] == math.inf:
            return False
        is_compiled = isinstance(self._matrix.function, FormulaKernel)
        is_plain = is_compiled and self._solves < _PLAIN_SOLVES and columns < _PLAIN_COLUMNS
        expected = 1 if is_compiled else _PLAIN_SOLVES
        is_due = self._is_factor_due or (
            not is_plain
            and self._lost + expected * self._saving(self._iterative(columns)[0], columns)
            >= self._costs.cholesky_factor(self._factor_dtype)
        )
        self._is_factor_due = is_due and self._keep
        return is_due

    @property
    def keeps_cholesky(self) -> bool:
        return self._is_factor_due and self._passes[self._direct] < math.inf

    def for_solve(self, columns: int, may_factorise: bool) -> tuple[Route, Successor | None]:
        if may_factorise and self.prefers_cholesky(columns):
            self.release(spared=self._direct)
            return self._direct, Successor(self._dense.method, math.inf)
        route, patience = self._iterative(columns)
        return route, Successor(self._dense.method, patience) if patience < math.inf else None

    def record(self, route: Route, solution: Solution, may_factorise: bool) -> None:
        """Hear of a solve that has ended."""
        report, self._solves = solution.report, self._solves + 1
        self.needs_float64 |= solution.refined
        if solution.handed_over:
            self._passes[route] = math.inf
        elif route is not self._direct:
            # One quick solve, as from a warm start, should not make a near-linear one look free.
            self._passes[route] = max(report.passes, 1.0 if route is self._dense else USUAL_PASSES / 2)
            if may_factorise and self._keep and self._solves > 1:  # The mean's solve will not come again.
                self._lost += max(0.0, self._saving(route, report.columns))
        for own in filter(None, self._passes):
            own.after_solve()
            if not self._keep or self._passes[own] == math.inf:
                own.release()

    def release(self, spared: Route | None = None) -> None:
        """Free the solvers' factors."""
        for route in filter(None, self._passes):
            if route is not spared:
                route.release()

    def preconditioners(self, layouts: Layouts, dtype: torch.dtype) -> Iterator[Preconditioned]:
        """For the log-determinant. A second follows only if Vecchia's factor has failed to settle it."""
        if (route := self.route) is self._near_linear and not self._is_named:
            here = position(self._matrix)
            if not layouts.failures.find(self._matrix, lambda _, then: is_near(here, then)):
                yield route.preconditioned(layouts, dtype, self._costs)
                layouts.failures.add(True, here, _KEPT_FAILURES)
            self._passes[route] = math.inf
        yield self.route.preconditioned(layouts, dtype, self._costs)
