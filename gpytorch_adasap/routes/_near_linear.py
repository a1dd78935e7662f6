"""The near-linear route, for up to three inputs: Vecchia's factor on a split product."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..matrix._columns import Columns
from ..matrix._split_product import SplitProduct
from ..solvers._vecchia import USUAL_PASSES, PreparedVecchia
from ._costs import Costs
from ._layouts import Layouts, is_near, kept_patterns, position
from ._route import Preconditioned, Route, check_regular


class NearLinearRoute(Route):
    solver: PreparedVecchia
    product: SplitProduct

    solves_for_draws_from = math.inf
    shares_passes, check_columns, surveyed_rows = False, 4, 64

    def after_solve(self) -> None:
        if self.solver.factor is not None:  # It knows the least eigenvalues better than the noise tells them.
            self.product = self.product.with_safe_error(self.solver.factor.safe_error, binds_all=False)

    def test_product_error(self, allowed: Callable[[], float]) -> float:
        return allowed()

    def preconditioned(self, layouts: Layouts, dtype: torch.dtype, costs: Costs) -> Preconditioned:
        matrix, solver, here = self.matrix, self.solver, position(self.matrix)
        pattern = layouts.patterns.find(matrix, lambda _, then: is_near(here, then)) or layouts.patterns.add(
            solver.find_pattern(solver.settings.neighbours, [layouts.seed, 2]), here, kept_patterns(matrix)
        )
        factor = solver.use_pattern(pattern)
        check_regular(matrix, factor.least_variance)
        # The step's solve keeps to this error too, since the likelihood's quadratic term inherits it.
        self.product = self.product.with_safe_error(factor.safe_error, binds_all=True)
        product = partial(self.product, dtype=dtype, error=factor.safe_error, uses=USUAL_PASSES)

        def probes(signs: Tensor) -> Columns:
            # A sign belongs to a place in the pattern's order, whatever the order of this matrix's rows.
            return matrix.placement.scatter(signs[torch.from_numpy(matrix.placement.positions)])

        logdet = matrix.shards.broadcast(torch.tensor([factor.logdet], dtype=torch.float64, device="cpu"))
        return Preconditioned(float(logdet), product, probes, factor.whiten, factor.transposed)
