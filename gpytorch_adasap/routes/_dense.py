"""The dense route, whose products evaluate every entry that matters."""

from functools import partial

import numpy as np
import torch
from numpy import ndarray

from ..matrix._columns import Columns
from ..matrix._matrix import KernelMatrix
from ._block_pattern import BlockPattern
from ._block_whitener import BlockWhitener
from ._costs import Costs
from ._layouts import Layouts, is_near, kept_patterns, log_distances, position
from ._route import Preconditioned, Route, check_regular

_DISTORTION = 0.35  # Spread of the log-ratios of distances, beyond which old leaves are no longer compact.
_SMALLEST, _LARGEST = 128, 4096  # Rows in a block.
_ROUNDING = 1e-3  # Of an entry, beside the noise. Being random, it reaches a log-determinant as its square.
_COLUMNS = 8  # Of a usual Lanczos run.
_CHEAP_PASSES = 1.5  # The first two factors to compare are the largest that cost less than so many passes.
# Where doubling the blocks last lowered the log-determinant by 1 a row, doubling again saves so many passes.
_SAVED_PASSES = 80
_DIMINISHING = 0.6  # Each further doubling saves this share of what the one before did.


class DenseRoute(Route):
    """It takes any solver."""

    solves_for_draws_from = 5000

    def preconditioned(self, layouts: Layouts, dtype: torch.dtype, costs: Costs) -> Preconditioned:
        matrix, factor = self.matrix, block_factor(self.matrix, layouts, dtype, costs)
        product = partial(unchecked_product, matrix, dtype)
        return Preconditioned(
            factor.logdet, product, matrix.placement.scatter, factor.whiten, factor.transposed
        )


def unchecked_product(matrix: KernelMatrix, dtype: torch.dtype, columns: Columns) -> Columns:
    rounding = _ROUNDING * matrix.noise.least
    return matrix.subtract_product(columns.zeros_like(), columns, dtype, rounding=rounding).mul_(-1.0)


def block_factor(
    matrix: KernelMatrix, layouts: Layouts, dtype: torch.dtype, costs: Costs, sharing: int = 1
) -> BlockWhitener:
    """With a layout that is kept, if one suits. So many matrices are `sharing` the memory and the passes."""
    distances, here = log_distances(matrix), position(matrix)

    def suits(kept: tuple[BlockPattern, ndarray], then: ndarray) -> bool:
        # Free memory varies, and a new layout would move the estimate. So a kept one may be a bit large.
        fits = kept[0].block_size < 2 * _largest_block(matrix, dtype, sharing)
        return fits and is_near(here, then) and bool(np.std(distances - kept[1]) < _DISTORTION)

    if kept := layouts.blocks.find(matrix, suits):
        factor = BlockWhitener(matrix, kept[0], dtype)
    else:
        factor = _quickest_whitener(matrix, layouts.seed, dtype, costs, sharing)
        layouts.blocks.add((factor.pattern, distances), here, kept_patterns(matrix))
    check_regular(matrix, factor.least_variance)
    return factor


def _largest_block(matrix: KernelMatrix, dtype: torch.dtype, sharing: int) -> int:
    shards = matrix.shards
    devices = len(set(shards.devices)) * shards.num_ranks
    room = shards.room_for("block factor") * devices // (dtype.itemsize * matrix.size * sharing)
    alone = int((shards.room_for("one block") / 8) ** 0.5)
    return min(max(_SMALLEST, min(room, alone)), _LARGEST, max(2, matrix.size // 2))


def _quickest_whitener(
    matrix: KernelMatrix, seed: int, dtype: torch.dtype, costs: Costs, sharing: int
) -> BlockWhitener:
    """Doubles the blocks while that should save more passes than it costs.

    The log-determinant falls as they grow, and its fall between two cheap factors tells what is left.
    """
    shards, largest = matrix.shards, _largest_block(matrix, dtype, sharing)

    def repays(size: int, passes: float) -> bool:
        is_quicker = costs.block_whitener(size) < passes * costs.dense_product(_COLUMNS * sharing) / sharing
        return bool(shards.from_first_rank(int(size <= largest and is_quicker)))

    def built(size: int) -> BlockWhitener:
        pattern = BlockPattern.find(matrix, size, np.random.default_rng([seed, 3]))
        return BlockWhitener(matrix, pattern, dtype)

    size = min(_SMALLEST, largest)
    while repays(4 * size, _CHEAP_PASSES):
        size *= 2
    if not repays(2 * size, np.inf):
        return built(size)
    before, size = built(size).logdet, 2 * size
    factor, wanted = built(size), size
    saving = _SAVED_PASSES * (before - factor.logdet) / matrix.size
    while repays(2 * wanted, saving):
        wanted, saving = 2 * wanted, saving * _DIMINISHING
    if wanted == size:
        return factor
    del factor  # It makes room for the larger one.
    return built(wanted)
