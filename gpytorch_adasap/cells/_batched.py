"""Predictions from the local rows of many cells in a few launches, as suits a GPU."""

import torch
from torch import Tensor

from ..matrix._matrix import KernelMatrix
from ..support._linalg import is_resolved

_UNINFORMATIVE = 1e30  # Times the kernel's scale: a noise at which a row changes no prediction.


def local_predictions(
    matrix: KernelMatrix, rows: Tensor, observed: Tensor, points: Tensor, counts: Tensor
) -> Tensor | None:
    """For each point, the variance that its cell's rows explain, and then what they predict of `observed`.

    Each line of `rows` is one cell's, sorted, and a repeat counts once. The points come cell by cell,
    `counts` of them in each. Returns None if a factor needs jitter.
    """
    device = matrix.shards.main_device
    backend, noise = matrix.backend_on(device), matrix.noise.variances[rows]
    noise[:, 1:].masked_fill_(rows[:, 1:] == rows[:, :-1], _UNINFORMATIVE * (matrix.scale or 1.0))
    local, here, counts = (tensor.to(device) for tensor in (matrix.points[rows], points, counts))
    squares = backend.blocks(local, local, torch.float64)
    squares.diagonal(dim1=1, dim2=2).add_(noise.to(device))
    factors, failures = torch.linalg.cholesky_ex(squares)
    if failures.any() or not is_resolved(factors.diagonal(dim1=1, dim2=2), matrix.scale).all():
        return None
    whitened = torch.linalg.solve_triangular(factors, observed[rows].to(factors), upper=False)
    out, firsts = here.new_empty(len(here), 1 + observed.shape[1]), counts.cumsum(0) - counts
    for steps in torch.arange(int(counts.max()), device=device).split(rows.shape[1]):
        # A cell that has run out of points repeats its last.
        places = firsts[:, None] + steps.minimum(counts[:, None] - 1)
        cross = backend.blocks(here[places], local, torch.float64)
        loadings = torch.linalg.solve_triangular(factors, cross.mT, upper=False).mT
        is_new = steps < counts[:, None]
        out[places[is_new]] = torch.cat([loadings.square().sum(2, keepdim=True), loadings @ whitened], 2)[
            is_new
        ]
    return out.to(points.device)
