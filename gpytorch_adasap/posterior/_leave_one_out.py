"""Each training row's prediction from all the others, with no solve beyond the mean's and the draws'.

With w = (K + D)⁻¹y and p the diagonal of (K + D)⁻¹, the others predict y − w / p at a row, with a noisy
variance of 1 / p. The posterior variance at the row itself is D − D²p, so the estimate for test points gives
p. It is taken here from the draws' weights, which keep their digits where that variance is almost D.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..cells._cells import Cells, LocalFactors
from ..cells._tree import TreeCells
from ..policy._precision import FOLLOWED_NOISE
from ._paths import Paths


@torch.no_grad()
def leave_one_out_variances(
    paths: Paths, cells: Cells, factors: LocalFactors, combined: Callable[[Tensor, Tensor, Tensor], Tensor]
) -> Tensor:
    """The arguments are a `LocalVariances`'s. `combined` gives a variance from its bound, spread and gap."""
    matrix, draws = cells.matrix, paths.draws
    assert draws.observed is not None and draws.columns.image is not None
    if not isinstance(cells, TreeCells):  # Only a tree has every row in exactly one cell.
        factors = LocalFactors(cells := TreeCells(matrix), draws.observed)
    all_noise = matrix.noise.at_least(FOLLOWED_NOISE * matrix.scale).variances
    variances = torch.empty_like(all_noise)
    for leaf, rows in enumerate(cells.cells):
        local = factors((leaf,))
        picks = local.factor.new_zeros(len(local.rows), len(rows))
        picks[np.searchsorted(local.rows, rows), np.arange(len(rows))] = 1
        inverse_root = torch.linalg.solve_triangular(local.factor, picks, upper=False)
        local_precision = inverse_root.square().sum(0).to(variances.device)
        local_weights = (inverse_root.T @ local.whitened).to(variances.device)
        noise, observed, image, weights = (
            tensor[rows].double()
            for tensor in (all_noise, draws.observed, draws.columns.image, draws.columns.weights)
        )
        # One more step of the solve, for each row alone, keeps its own residual out of its weights.
        weights = weights + local_precision[:, None] * (observed - image)
        errors = paths.prior(matrix.points[rows]) - observed + noise[:, None] * weights
        gap = noise.square() * (weights - local_weights).square().mean(1)
        bound = noise * (1 - noise * local_precision).clamp(min=1e-15)
        with_own_row = combined(bound, errors.square().mean(1), gap)
        precision = local_precision + (bound - with_own_row) / noise.square()
        variances[rows] = with_own_row / (noise * precision)
    return variances
