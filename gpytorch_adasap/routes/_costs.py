"""What solves with one matrix cost by each method, in the units of `policy/_rates.py`."""

import math
from functools import cached_property

import torch

from ..kernels._formula_kernel import FormulaKernel
from ..matrix._matrix import KernelMatrix
from ..matrix._split_product import SplitProduct
from ..policy._rates import GPU_BLOCK_SPEED, GPU_SPEED, RATES, SLOW_FLOAT64
from ..solvers._vecchia import FINEST_GAIN, USUAL_PASSES
from ..support._rows import spread_rows

_SKIPPED = 1e-9  # Of the kernel's scale: about what a dense product skips.
_FULL_BLOCKS_FROM = 4096  # Rows. With fewer, ADASAP's blocks shrink in proportion.
_PANEL = 64  # Even a skipped entry costs something: each source is looked at once for so many targets.


def _blocks(size: int, columns: int) -> float:
    share = min(1.0, size / _FULL_BLOCKS_FROM)
    return size * share * (RATES.blocks * share + RATES.blocks_column * columns)


def may_repay_planning(size: int, passes: float) -> bool:
    """Whether a dense solve for one column could cost more than merely planning a near-linear one."""
    return passes * (size**2 * RATES.entry_cost(1) + _blocks(size, 1)) > RATES.planning


class Costs:
    def __init__(self, matrix: KernelMatrix, tolerance: float) -> None:
        self._matrix, self._tolerance = matrix, tolerance
        # About the error that a solve will ask of a split product. Its weights go as 1 over the noise's root.
        noise = max(matrix.noise.least, 1e-6 * matrix.scale)
        self._error = 0.1 * max(tolerance, FINEST_GAIN) * math.sqrt(matrix.scale * noise)
        self._direct_speed = GPU_SPEED if matrix.shards.main_device.type == "cuda" else 1

    def of_one_task(self, matrix: KernelMatrix) -> "Costs":
        return Costs(matrix, self._tolerance)

    @cached_property
    def _density(self) -> float:
        """The share of entries that a dense pass evaluates."""
        matrix = self._matrix
        if not matrix.can_skip:
            return 1.0
        block = matrix.block(spread_rows(matrix.size, 64), spread_rows(matrix.size, 509), torch.float64)
        return min(1.0, float((block.abs() > _SKIPPED * matrix.scale).double().mean()) + 1 / _PANEL)

    def _entry(self, columns: int) -> float:
        function = self._matrix.function
        if isinstance(function, FormulaKernel):
            return RATES.entry_cost(columns, len(function.formula))
        work = (
            RATES.uncompiled_entry * function.values_held() ** 0.5 + 2 * RATES.operation * function.num_inputs
        )
        return work + RATES.entry_column * columns

    def dense_product(self, columns: int) -> float:
        tasks = self._matrix.function.tasks  # They share their entries, as further columns.
        entries = (self._matrix.size / tasks) ** 2 * self._density
        return entries * self._entry(columns * tasks) / self._matrix.shards.dense_speed

    def dense_pass(self, columns: int) -> float:
        size, shards = self._matrix.size, self._matrix.shards
        speed = min(shards.dense_speed, GPU_BLOCK_SPEED * shards.num_ranks)
        return self.dense_product(columns) + _blocks(size, columns) / speed

    def near_linear_set_up(self) -> float:
        return RATES.planning + RATES.sparse_factor * self._matrix.size

    def near_linear_pass(self, product: SplitProduct, columns: int) -> float:
        own = -(-columns // self._matrix.shards.num_ranks)
        preconditioning = RATES.preconditioning * own * self._matrix.size
        return product.kernel.cost(self._error, own, USUAL_PASSES) + preconditioning

    def block_whitener(self, block_size: int) -> float:
        """Each block is factorised and solved with, for a quarter of its rows."""
        row = 7 / 3 * block_size**2 * RATES.operation + 4 * block_size * self._entry(0)
        return self._matrix.size * row / self._direct_speed / self._matrix.shards.num_ranks

    def _operation(self, dtype: torch.dtype) -> float:
        if dtype == torch.float32:
            return RATES.operation / 2
        return RATES.operation * (SLOW_FLOAT64 if self._matrix.shards.has_slow_float64 else 1)

    def cholesky_factor(self, dtype: torch.dtype) -> float:
        size = self._matrix.size
        return size**2 * (size / 3 * self._operation(dtype) + self._entry(0)) / self._direct_speed

    def cholesky_solve(self, columns: int, dtype: torch.dtype) -> float:
        entry = RATES.reading * dtype.itemsize / 8 + 2 * self._operation(dtype) * columns
        return self._matrix.size**2 * entry / self._direct_speed
