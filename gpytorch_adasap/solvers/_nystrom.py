"""The paper's randomised Nyström preconditioner and automatic step size."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Apply = Callable[[Tensor], Tensor]
_POWER_ITERATIONS = 10


def gaussian(rng: np.random.Generator, like: Tensor, columns: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal((len(like), columns))).to(like.device)


def nystrom_root(product: Apply, probe: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """R, with R Rᵀ the Nyström approximation of the matrix behind `product`, and its least eigenvalue."""
    omega = torch.linalg.qr(probe).Q
    sketch = product(omega)
    core = omega.T @ sketch
    values, vectors = torch.linalg.eigh((core + core.T) / 2)
    # The shift outweighs the rounding of the sketch, and comes off the eigenvalues again below.
    shift = torch.finfo(dtype).eps * values.abs().sum() - values[0].clamp(max=0) + 1e-300
    root = (sketch + shift * omega) @ (vectors * (values + shift).rsqrt())
    squares, rotation = torch.linalg.eigh(root.T @ root)
    eigenvalues = (squares - shift).clamp(min=0)
    return root @ (rotation * (eigenvalues / squares.clamp(min=1e-300)).sqrt()), eigenvalues[0]


def woodbury(root: Tensor, diagonal: Tensor) -> Apply:
    """Applies the inverse of R Rᵀ + diag. It divides by no eigenvalue, since some may be zero."""
    diagonal = diagonal.maximum(1e-13 * root.square().sum()).clamp(min=1e-150)[:, None]
    scaled = root / diagonal
    inner = root.T @ scaled
    inner.diagonal().add_(1)
    factor = torch.linalg.cholesky_ex(inner).L
    return lambda v: v / diagonal - scaled @ torch.cholesky_solve(scaled.T @ v, factor)


def step_size(product: Apply, precondition: Apply, vector: Tensor) -> Tensor:
    """The reciprocal of the top eigenvalue of the preconditioned matrix, by powering from `vector`."""
    for _ in range(_POWER_ITERATIONS):
        previous = vector / vector.norm()
        image = product(previous)
        vector = precondition(image)
    return ((previous * image).sum() / (vector * image).sum()).nan_to_num(0.0, 0.0, 0.0)
