"""The dense route, whose products evaluate every entry that matters."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..solvers._adasap import Adasap, PreparedAdasap
from ..solvers._adasap._blocks import BlockPlan
from ..solvers._adasap._sizes import automatic_sizes, enlarged
from ._layouts import Kept, Layouts, log_distances
from ._leaf_preconditioner import LeafPreconditioner
from ._route import Preconditioned, Route

_DISTORTION = 0.35  # Spread of the log-ratios of distances, beyond which old leaves are no longer compact.
_KEPT_LADDERS = 32
_PATIENCE = 48  # Lanczos steps, after which larger leaves and more pivots are the quicker way.


class DenseRoute(Route):
    """It takes any solver."""

    solves_for_draws_from = 5000
    shares_passes, check_columns, surveyed_rows = True, 8, 1024

    def preconditioners(
        self, layouts: Layouts, signs: Tensor, dtype: torch.dtype, patience: float
    ) -> Iterator[Preconditioned]:
        solver = self.solver if self.settings == Adasap() else Adasap()._prepare(self.matrix)
        assert isinstance(solver, PreparedAdasap)
        for plan in (ladder := self._ladder(layouts.ladders, layouts.seed)):
            rng = np.random.default_rng([layouts.seed, 2])
            leaves = LeafPreconditioner(solver.use_plan(plan, dtype), rng, dtype)
            multiply, probes = partial(self.product, dtype=dtype), leaves.correlate(signs)
            steps = patience if plan is ladder[-1] else _PATIENCE
            yield Preconditioned(leaves.logdet, multiply, leaves.solve, probes, lambda draws: draws, steps)

    def _ladder(self, kept: Kept[list[BlockPlan]], seed: int) -> list[BlockPlan]:
        """Plans of growing size, as far as their factors fit in memory."""
        matrix, rng, distances = self.matrix, np.random.default_rng(seed), log_distances(self.matrix)
        block_size, pivots = automatic_sizes(matrix, rng, all_kept=True)

        def suits(ladder: list[BlockPlan], then: ndarray) -> bool:
            return bool(np.std(distances - then) < _DISTORTION) and len(ladder[0].pivots) >= pivots

        if ladder := kept.find(matrix, suits):
            return ladder
        ladder = [BlockPlan.draw(matrix.size, block_size, pivots, rng)]
        room = matrix.shards.room_for("logdet factors") * matrix.shards.num_ranks
        while (larger := enlarged(matrix, ladder[-1], rng)) is not None:
            if 8 * matrix.size * larger.block_size > room:
                break
            ladder.append(larger)
        return kept.add(ladder, distances, _KEPT_LADDERS)
