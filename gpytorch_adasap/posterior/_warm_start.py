"""Starts the solves of a model with more rows from those of the model before."""

import torch

from ..solvers._solve import WarmStart
from ..system._system import System
from ._retired import Retired
from ._solved import Solved, SolvedColumns

SavedSolves = Retired  # Pickles of version 0.2.0 look for it here.


def _begins(earlier: Solved, later: Solved) -> bool:
    """Whether the earlier matrix is the top left corner of the later one."""
    rows = len(earlier.x)
    pairs = [
        (earlier.x, later.x[:rows]),
        (earlier.noise, later.noise[:rows]),
        (earlier.hyperparameters, later.hyperparameters),
    ]
    return all((a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b) for a, b in pairs)


@torch.no_grad()
def extended(
    old: SolvedColumns | None, earlier: Solved, later: Solved, system: System, width: int
) -> WarmStart | None:
    """One of the earlier solutions as a start for the later `system`, with zero weights for its new rows."""
    if old is None or old.weights.shape[1] not in (1, width):
        return None
    rows, points, own = len(earlier.x), system.points, old.weights.to(system.points)
    weights = torch.cat([own, own.new_zeros(system.size - rows, own.shape[1])]).expand(-1, width)
    if old.image is None or not _begins(earlier, later):
        return WarmStart(weights)
    new = system.products().multiply(system.coefficients, points[rows:], points[:rows], own)
    return WarmStart(weights, torch.cat([old.image.double(), new]).expand(-1, width), 1 - rows / system.size)
