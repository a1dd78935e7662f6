"""Cholesky factors of many blocks in a few launches, as suits a GPU."""

import torch
from torch import Tensor

from ..support._block_factor import inverses
from ._protocol import Backend


def inverse_factors(
    backend: Backend, pivots: Tensor, pivot_factor: Tensor, points: Tensor, noise: Tensor, sizes: list[int]
) -> list[Tensor]:
    """The inverses of what a `Factoriser` gives, in the dtype of the pivots' factor. It never waits."""
    schur = backend.blocks(points, points, pivot_factor.dtype)
    schur.diagonal(dim1=1, dim2=2).add_(noise)
    if len(pivots):
        cross = backend.block(points.flatten(0, 1), pivots, pivot_factor.dtype)
        loadings = torch.linalg.solve_triangular(pivot_factor.T, cross, upper=True, left=False)
        loadings = loadings.unflatten(0, noise.shape)
        schur.baddbmm_(loadings, loadings.mT, alpha=-1)
    factors, failures = torch.linalg.cholesky_ex(schur)
    factors[:, 0, 0].masked_fill_(failures.bool(), torch.nan)
    del schur
    # The padding comes last, and so leaves the factor of the rows before it as it is.
    return [factor[:size, :size] for factor, size in zip(inverses(factors), sizes, strict=True)]
