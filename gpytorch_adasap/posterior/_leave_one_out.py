"""Each training row's prediction from all the others, with no solve beyond the mean's and the draws'.

With w = (K + D)⁻¹y and p the diagonal of (K + D)⁻¹, the others predict y − w / p at a row, with a noisy
variance of 1 / p. The same holds within a cell's local rows, so the estimate for test points carries over.
"""

import numpy as np
import torch
from torch import Tensor

from ..system._system import System
from ._variance import VarianceEstimator, most_likely

_REFINEMENTS = 2  # The draws' full predictions depend on p, though only to second order.


@torch.no_grad()
def leave_one_out_variances(system: System, estimator: VarianceEstimator) -> Tensor:
    """The latent variance at each training row, given the other rows."""
    matrix, paths, cells = system.matrix, estimator.paths, estimator.neighbourhoods.cells
    assert paths.observed is not None and paths.image is not None
    variances = torch.empty_like(matrix.noise)
    for cell, rows in enumerate(cells):
        local = estimator.neighbourhoods.factorised(cell)
        picks = local.factor.new_zeros(len(local.rows), len(rows))
        picks[np.searchsorted(local.rows, rows), np.arange(len(rows))] = 1
        inverse_root = torch.linalg.solve_triangular(local.factor, picks, upper=False)
        local_precision = inverse_root.square().sum(0).to(variances.device)
        local_weights = (inverse_root.T @ local.whitened).to(variances.device)
        noise, observed, image, weights = (
            tensor[rows].double() for tensor in (matrix.noise, paths.observed, paths.image, paths.weights)
        )
        bound = (1 / local_precision - noise).clamp(min=1e-15 * matrix.scale)
        local_predictions = observed - local_weights / local_precision[:, None]
        # The draws' weights have variance p, and what they add to the local ones is independent of those.
        added = weights + local_precision[:, None] * (observed - image) - local_weights
        precision, truth = local_precision + added.square().mean(1), paths.prior(matrix.points[rows])
        for _ in range(_REFINEMENTS):
            full = image - weights / precision[:, None]
            estimate = most_likely(
                bound, *((full - other).square().mean(1) for other in (truth, local_predictions))
            )
            precision = 1 / (estimate + noise)
        variances[rows] = estimate
    return variances
