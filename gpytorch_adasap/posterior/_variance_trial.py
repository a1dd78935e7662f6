"""Picks the smallest cells and the fewest draws that a trial finds enough for estimated variances.

With k draws, a variance's relative error is about √(2 / k) times the share of the local bound that the other
rows explain.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..cells._cells import Cells
from ..matrix._matrix import KernelMatrix
from ._local_variances import LocalVariances
from ._paths import Paths

_TRIAL_DRAWS = 2
# By a cell's size: the cost of 10,000 test points, in units of solving for one row of one draw.
_CELL_COSTS = {128: 400_000, 256: 2_000_000}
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


def by_trial(choices: list[Cells], draw: Callable[[int], Paths], most: int) -> tuple[Cells, Paths]:
    """`draw` solves for so many paths, and is asked for at `most` so many."""
    matrix = choices[0].matrix
    paths, points, options = draw(_TRIAL_DRAWS), _trial_points(matrix), []
    for number, cells in enumerate(choices):
        with torch.no_grad():
            shares = LocalVariances(paths, cells, True).gap_shares(points).nan_to_num(1.0).clamp(max=2)
        # The trial's own scatter adds to the mean square.
        needed = 2 * float(shares.square().mean()) / (1 + 2 / _TRIAL_DRAWS) / _ERROR**2
        further = 4 * math.ceil(needed / 4) * (needed > _TRIAL_DRAWS)
        options.append((_CELL_COSTS[cells.size] + further * matrix.size, number, min(most, further)))
    _, number, further = min(options) if options[0][2] < most else options[-1]
    number, further = map(matrix.shards.from_first_rank, (number, further))
    return choices[number], draw(further) if further else paths
