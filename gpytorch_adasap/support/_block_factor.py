"""The Cholesky factor of a block, in the form in which its device solves quickest."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._linalg import is_resolved

_SUBSTITUTED = 128  # Rows of the diagonal blocks that are inverted by substitution.


class BlockFactor(NamedTuple):
    """A lower triangle L, or its inverse. A GPU multiplies by that far quicker than it substitutes."""

    triangle: Tensor
    is_inverse: bool = False

    @classmethod
    def for_many_solves(cls, lower: Tensor) -> "BlockFactor":
        return cls(inverses(lower[None])[0], True) if lower.is_cuda else cls(lower)

    def diagonal(self) -> Tensor:
        """That of L."""
        return self.triangle.diagonal().reciprocal() if self.is_inverse else self.triangle.diagonal()

    def solve(self, rhs: Tensor) -> Tensor:
        """(L Lᵀ)⁻¹ rhs in float64. Unlike `cholesky_solve`, this does not copy the factor."""
        triangle, rhs = self.triangle, rhs.to(self.triangle.dtype)
        if self.is_inverse:
            return (triangle.T @ (triangle @ rhs)).double()
        half = torch.linalg.solve_triangular(triangle, rhs, upper=False)
        return torch.linalg.solve_triangular(triangle.T, half, upper=True).double()


def inverses(lowers: Tensor) -> Tensor:
    """Of a batch of lower triangles. Inverted diagonal blocks are joined in pairs, by matrix products."""
    count, size, _ = lowers.shape
    pieces = 1 << ((size - 1) // _SUBSTITUTED).bit_length()
    side = -(-size // pieces)
    out = lowers.new_zeros(count, pieces * side, pieces * side)
    out.diagonal(dim1=1, dim2=2).fill_(1)
    out[:, :size, :size] = lowers

    def diagonal_blocks(side: int) -> Tensor:
        return out.unflatten(2, (-1, side)).unflatten(1, (-1, side)).diagonal(dim1=1, dim2=3).movedim(-1, 1)

    identity = torch.eye(side, dtype=out.dtype, device=out.device)
    diagonal_blocks(side).copy_(torch.linalg.solve_triangular(diagonal_blocks(side), identity, upper=False))
    while side < size:
        pairs = diagonal_blocks(2 * side)
        below = pairs[..., side:, :side]
        below.copy_(pairs[..., side:, side:] @ (below @ pairs[..., :side, :side])).neg_()
        side *= 2
    return out[:, :size, :size]


def are_reliable(factors: list[BlockFactor], scale: float) -> list[bool]:
    """Whether no step of each factorisation failed, or was lost in rounding. A GPU is waited for once."""
    diagonals = [factor.diagonal() for factor in factors]
    here = torch.cat(diagonals).cpu().split(list(map(len, diagonals)))
    return [bool(is_resolved(diagonal, scale)) for diagonal in here]
