"""Each training row's prediction from all the others, with no solve beyond the mean's and the draws'.

With w = (K + D)⁻¹y and p the diagonal of (K + D)⁻¹, the others predict y − w / p at a row, with a noisy
variance of 1 / p. The posterior variance at the row itself is D − D²p, so the estimate for test points gives
p. It is taken here from the draws' weights, which keep their digits where that variance is almost D.
"""

import numpy as np
import torch
from torch import Tensor

from ..system._system import System
from ..system._tolerances import LEAST_NOISE
from ._tree_cells import TreeCells
from ._variance import VarianceEstimator


@torch.no_grad()
def leave_one_out_variances(system: System, estimator: VarianceEstimator) -> Tensor:
    """The latent variance at each training row, given the other rows."""
    matrix, paths, cells = system.matrix, estimator.paths, estimator.neighbourhoods
    assert paths.observed is not None and paths.image is not None
    cells = cells if isinstance(cells, TreeCells) else TreeCells(matrix, paths.observed)
    variances = torch.empty_like(matrix.noise)
    for leaf, rows in enumerate(cells.cells):
        local = cells.factorised((leaf,))
        picks = local.factor.new_zeros(len(local.rows), len(rows))
        picks[np.searchsorted(local.rows, rows), np.arange(len(rows))] = 1
        inverse_root = torch.linalg.solve_triangular(local.factor, picks, upper=False)
        local_precision = inverse_root.square().sum(0).to(variances.device)
        local_weights = (inverse_root.T @ local.whitened).to(variances.device)
        noise, observed, image, weights = (
            tensor[rows].double() for tensor in (matrix.noise, paths.observed, paths.image, paths.weights)
        )
        noise = noise.clamp(min=LEAST_NOISE * matrix.scale)
        # One more step of the solve, for each row alone, keeps its own residual out of its weights.
        weights = weights + local_precision[:, None] * (observed - image)
        errors = paths.prior(matrix.points[rows]) - observed + noise[:, None] * weights
        gap = noise.square() * (weights - local_weights).square().mean(1)
        bound = noise * (1 - noise * local_precision).clamp(min=1e-15)
        with_own_row = estimator.combined(bound, errors.square().mean(1), gap)
        precision = local_precision + (bound - with_own_row) / noise.square()
        variances[rows] = with_own_row / (noise * precision)
    return variances
