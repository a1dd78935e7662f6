"""Products of a few rows of K(a, b), for fixed points b. A request for one prediction makes these."""

from functools import cached_property

import torch
from torch import Tensor

from ..backends._protocol import Multiplier
from ..kernels._formula_kernel import FormulaKernel
from ..policy._precision import below_rounding
from ._matrix import KernelMatrix

_FEW = 8


class FewTargets:
    """A CPU's loops run along the targets, so one target would fill a single lane.

    The kernel is symmetric, so the sources take the targets' place, and are packed only once.
    """

    def __init__(self, matrix: KernelMatrix, sources: Tensor, dtype: torch.dtype) -> None:
        self._matrix, self.sources, self._dtype = matrix, sources.detach(), dtype
        is_one_cpu = sources.is_cpu and matrix.shards.devices == (sources.device,)
        self._most = _FEW if is_one_cpu and isinstance(matrix.function, FormulaKernel) else 0
        self._latest: tuple[Tensor, Tensor] | None = None  # A right-hand side, and the same in our order.

    def serves(self, targets: Tensor) -> bool:
        return 0 < len(targets) <= self._most

    @cached_property
    def _order(self) -> Tensor | slice:
        """In tree order, whole panels of the training rows are out of a point's reach."""
        matrix = self._matrix
        is_sorted = matrix.can_skip and self.sources.data_ptr() == matrix.points.data_ptr()
        return torch.from_numpy(matrix.tree_order) if is_sorted else slice(None)

    @cached_property
    def _multiplier(self) -> Multiplier:
        with torch.inference_mode(False):
            backend = self._matrix.backend_on(self.sources.device)
            return backend.multiplier(self.sources[self._order], self._dtype)

    def product(self, targets: Tensor, rhs: Tensor) -> Tensor:
        if (latest := self._latest) is None or latest[0] is not rhs:
            self._latest = latest = rhs, rhs.detach().double()[self._order]
        row, one, results = targets.new_empty(1, len(self.sources)), targets.new_ones(1, 1), []
        ordered, negligible = latest[1], below_rounding(self._matrix.scale, self._dtype)
        for target in targets.detach().split(1):
            self._multiplier(row.zero_(), target, one, negligible)
            # With one column, a matrix product is several times slower.
            results.append(row[0].dot(ordered[:, 0])[None] if rhs.shape[1] == 1 else row[0] @ ordered)
        return torch.stack(results)
