"""The route where every task is seen at every input: conjugate gradients, with a factor for each task.

One product then serves all tasks. ADASAP would give each task blocks of its own, and so products of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from ..matrix._columns import Columns
from ..matrix._dense_product import DenseProduct
from ..matrix._matrix import KernelMatrix
from ..matrix._tasks import IndependentTasks
from ..solvers._conjugate import ColumnMap, ConjugateGradients
from ..solvers._protocol import Iteration, Job, PreparedSolver, Solver
from ._block_whitener import BlockWhitener
from ._costs import Costs
from ._dense import block_factor, unchecked_product
from ._layouts import Layouts
from ._route import Preconditioned, Route


def _by_tasks(
    matrix: KernelMatrix, tasks: IndependentTasks, layouts: Layouts, dtype: torch.dtype, costs: Costs
) -> Preconditioned:
    """Each independent task has a factor, with the blocks that suit the least noisy one.

    The last rotation undoes the first one's arbitrary signs, so that a likelihood is smooth.
    """
    count, device = len(tasks.noise), matrix.points.device
    parts = [tasks.matrix_of(task, matrix) for task in range(count)]
    factors = [block_factor(parts[0], layouts, dtype, costs.of_one_task(parts[0]), count)]
    factors += [BlockWhitener(part, factors[0].pattern, dtype) for part in parts[1:]]

    def through(
        before: torch.Tensor, maps: list[ColumnMap], after: torch.Tensor, columns: Columns
    ) -> Columns:
        mixed = (before @ columns.collect(device).unflatten(0, (-1, count))).unbind(1)
        triples = zip(maps, parts, mixed, strict=True)
        results = [apply(part.placement.scatter(own)).collect(device) for apply, part, own in triples]
        return matrix.placement.scatter((after @ torch.stack(results, 1)).flatten(0, 1))

    return Preconditioned(
        sum(own.logdet for own in factors) - 2 * parts[0].size * float(tasks.mixing.slogdet()[1]),
        partial(unchecked_product, matrix, dtype),
        matrix.placement.scatter,
        partial(through, tasks.mixing, [own.whiten for own in factors], tasks.rotation),
        partial(through, tasks.rotation.T, [own.transposed for own in factors], tasks.mixing.T),
    )


@dataclass(frozen=True)
class BlockVecchia(Solver):
    """Only the router picks it."""

    factorise: Callable[[Layouts, torch.dtype], Preconditioned]

    def _prepare(self, matrix: KernelMatrix) -> "_Prepared":
        return _Prepared(self)


class _Prepared(PreparedSolver):
    def __init__(self, settings: BlockVecchia) -> None:
        self._settings, self._itemsize = settings, 0

    def factorise(self, layouts: Layouts, dtype: torch.dtype) -> Preconditioned:
        self._factor, self._itemsize = self._settings.factorise(layouts, dtype), dtype.itemsize
        return self._factor

    def start(self, job: Job, weights: Columns, residual: Columns) -> Iteration:
        if self._itemsize < job.dtype.itemsize:
            self.factorise(Layouts(int(job.rng.integers(2**62))), job.dtype)
        factor, product = self._factor, partial(job.product, dtype=job.dtype)
        return ConjugateGradients(
            product, lambda own: factor.transposed(factor.whiten(own)), weights, residual
        )


class TaskRoute(Route):
    solver: _Prepared

    solves_for_draws_from = math.inf  # A solve needs the same factors as Lanczos does.

    def __init__(self, product: DenseProduct, tasks: IndependentTasks, costs: Costs) -> None:
        super().__init__(BlockVecchia(partial(_by_tasks, product.matrix, tasks, costs=costs)), product)

    def preconditioned(self, layouts: Layouts, dtype: torch.dtype, costs: Costs) -> Preconditioned:
        return self.solver.factorise(layouts, dtype)
