"""The near-linear route's variance estimator, with as few local rows and draws as a trial finds enough.

With k draws, a variance's relative error is about √(2 / k) times the share of the local bound that the other
rows explain.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..matrix._matrix import KernelMatrix
from ..system._system import System
from ._grid_cells import GridCells, row_search
from ._paths import Paths
from ._variance import VarianceEstimator

_TRIAL_DRAWS = 2
# With the cost of 10,000 test points, in that of solving for one row of one draw.
_LOCAL_ROWS = {128: 400_000, 256: 2_000_000}
_AMONG_ROWS, _ANYWHERE = 256, 128  # Trial points. The second kind finds holes in the data.
_ERROR = 0.03  # The root mean square of the relative error, at which more work is not worth it.


def _trial_points(matrix: KernelMatrix) -> Tensor:
    """Midpoints between a row and one near it, or one from anywhere."""
    rng, order = np.random.default_rng(0), matrix.tree_order
    places = rng.integers(matrix.size - 1, size=_AMONG_ROWS)
    first, second = (
        order[np.append(places + step, rng.integers(matrix.size, size=_ANYWHERE))] for step in (0, 1)
    )
    return (matrix.points[first] + matrix.points[second]) / 2


def estimator_by_trial(
    system: System, draw: Callable[[int], Paths], count: int | None, most: int
) -> VarianceEstimator:
    """`draw` solves for so many paths. Unless there is a `count`, they are at `most` so many."""
    matrix, search = system.matrix, row_search(system.matrix)

    def with_rows(paths: Paths, local_rows: int) -> VarianceEstimator:
        assert paths.observed is not None
        return VarianceEstimator(
            system, paths, GridCells(matrix, paths.observed, search, local_rows), count is None
        )

    if count is not None:
        return with_rows(draw(count), max(_LOCAL_ROWS))
    paths, points, options = draw(_TRIAL_DRAWS), _trial_points(matrix), []
    for local_rows, cost in _LOCAL_ROWS.items():
        with torch.no_grad():
            shares = with_rows(paths, local_rows).gap_shares(points).nan_to_num(1.0).clamp(max=2)
        # The trial's own scatter adds to the mean square.
        needed = 2 * float(shares.square().mean()) / (1 + 2 / _TRIAL_DRAWS) / _ERROR**2
        further = 4 * math.ceil(needed / 4) * (needed > _TRIAL_DRAWS)
        options.append((cost + further * matrix.size, local_rows, min(most, further)))
    _, local_rows, further = min(options) if options[0][2] < most else options[-1]
    local_rows, further = (matrix.shards.from_first_rank(number) for number in (local_rows, further))
    return with_rows(draw(further) if further else paths, local_rows)
