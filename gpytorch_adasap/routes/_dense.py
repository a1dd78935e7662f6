"""The dense route, whose products evaluate every entry that matters."""

import numpy as np
import torch
from numpy import ndarray

from ..matrix._columns import Columns
from ..solvers._adasap._blocks import BlockPlan
from ..solvers._adasap._sizes import useful_pivots
from ._costs import Costs
from ._layouts import Layouts, is_near, log_distances, position
from ._leaf_preconditioner import LeafPreconditioner, compact_plan
from ._route import Preconditioned, Route

_DISTORTION = 0.35  # Spread of the log-ratios of distances, beyond which old leaves are no longer compact.
_KEPT_PLANS = 32
_SMALLEST, _LARGEST = 128, 4096  # Rows in a leaf, and pivots.
_ROUNDING = 1e-3  # Of an entry, beside the noise. Being random, it reaches a log-determinant as its square.
_COLUMNS = 8  # Of a usual Lanczos run.
# Where doubling the sizes last lowered P's log-determinant by 1 a row, doubling again saves so many passes.
_SAVED_PASSES = 45


class DenseRoute(Route):
    """It takes any solver."""

    solves_for_draws_from = 5000
    shares_passes, check_columns, surveyed_rows = True, 8, 1024

    def preconditioned(self, layouts: Layouts, dtype: torch.dtype, costs: Costs) -> Preconditioned:
        matrix, distances, here = self.matrix, log_distances(self.matrix), position(self.matrix)

        def suits(kept: tuple[BlockPlan, ndarray], then: ndarray) -> bool:
            return is_near(here, then) and bool(np.std(distances - kept[1]) < _DISTORTION)

        if kept := layouts.plans.find(matrix, suits):
            leaves = LeafPreconditioner(matrix, kept[0], dtype)
        else:
            leaves = self._quickest_leaves(layouts.seed, dtype, costs)
            layouts.plans.add((leaves.plan, distances), here, _KEPT_PLANS)

        def product(columns: Columns) -> Columns:
            rounding = _ROUNDING * matrix.noise.least
            return matrix.subtract_product(columns.zeros_like(), columns, dtype, rounding=rounding).mul_(-1.0)

        return Preconditioned(leaves.logdet, product, leaves.solve, leaves.correlate, _same, _same)

    def _quickest_leaves(self, seed: int, dtype: torch.dtype, costs: Costs) -> LeafPreconditioner:
        """Doubles leaves and pivots while that should save more passes than it costs.

        P's log-determinant falls towards the true one as they grow, so its last fall tells what is left.
        """
        matrix, shards = self.matrix, self.matrix.shards
        room = shards.room_for("logdet factors") * shards.num_ranks // (8 * matrix.size)
        least_pivots = useful_pivots(matrix, np.random.default_rng([seed, 2]))

        def sizes(wanted: int) -> tuple[int, int]:
            wanted = min(wanted, _LARGEST, max(1, matrix.size // 2))
            return min(wanted, max(_SMALLEST, room)), wanted if wanted >= least_pivots else 0

        def passes_for(wanted: int) -> float:
            return costs.leaf_factors(*sizes(wanted)) / costs.dense_pass(_COLUMNS)

        def built(wanted: int) -> LeafPreconditioner:
            plan = compact_plan(matrix, *sizes(wanted), np.random.default_rng([seed, 3]))
            return LeafPreconditioner(matrix, plan, dtype)

        wanted = _SMALLEST
        while wanted < _LARGEST // 2 and shards.from_first_rank(int(passes_for(4 * wanted) < 3)):
            wanted *= 2
        leaves, fall = built(wanted), np.inf
        while sizes(2 * wanted) != sizes(wanted) and shards.from_first_rank(
            int(_SAVED_PASSES * fall > passes_for(2 * wanted))
        ):
            wanted, before = 2 * wanted, leaves.logdet
            del leaves  # Its factors make room for the larger ones.
            leaves = built(wanted)
            fall = (before - leaves.logdet) / matrix.size
        return leaves


def _same(columns: Columns) -> Columns:
    return columns
