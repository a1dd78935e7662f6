"""What a back end implements: products, dense blocks and gradients of one kernel on one device."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..policy._memory import CACHED_VECTOR

# From the points and noise of some blocks, padded to one length, and their sizes, to their lower factors.
Factoriser = Callable[[Tensor, Tensor, list[int]], list[Tensor]]

_BUSY_ROWS, _LEAST_SOURCES = 1 << 16, 2048


def source_groups(targets: int, sources: int) -> int:
    """A GPU works on all targets at once. With too few to fill it, it takes the sources in so many groups."""
    return max(1, min(_BUSY_ROWS // max(targets, 64), sources // _LEAST_SOURCES))


class Multiplier(Protocol):
    """Products with the rows of the kernel matrix that belong to some fixed points, the targets."""

    def __call__(
        self, out: Tensor, sources: Tensor, rhs: Tensor, negligible: float, rounding: float = 0.0, /
    ) -> None:
        """out += (K(targets, sources) @ rhs).T in place.

        Entries under `negligible` may count as zero, and any entry may have a random error up to `rounding`.
        """


class LocalSolves(NamedTuple):
    """Of a batch of small systems A = K + N, each with a right-hand side b. A failed factor gives NaN."""

    explained: Tensor  # bᵀA⁻¹b
    weights: Tensor  # A⁻¹b


class Backend(ABC):
    """A kernel with fixed coefficients on one device.

    Points and sums are float64. A `dtype` argument is the precision of the arithmetic in between.
    """

    name: str  # As it stands in a `SolveReport`.

    @abstractmethod
    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        """Do once whatever many products with the same targets can share, such as packing them."""

    @abstractmethod
    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        """The dense matrix K(a, b)."""

    @abstractmethod
    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        """The float64 gradients of sum(left * (K(a, b) @ right)) in `a` and in the coefficients."""

    def compensated_multiplier(self, targets: Tensor) -> Multiplier:
        """Optional: a quicker way than float64 to entries that are right to about twelve digits."""
        return self.multiplier(targets, torch.float64)

    def blocks(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        """Optional: a quicker way to the `block` of each pair in a batch."""
        return torch.stack([self.block(*pair, dtype) for pair in zip(a, b, strict=True)])

    def local_solves(
        self, sites: Tensor, precisions: Tensor, cross: Tensor, dtype: torch.dtype = torch.float64
    ) -> LocalSolves:
        """For sites of shape (systems, rows, features). N is one over the `precisions`."""
        batch, parts = max(1, CACHED_VECTOR // (24 * sites.shape[1] ** 2) if sites.is_cpu else len(sites)), []
        for points, own, rhs in zip(*(t.split(batch) for t in (sites, precisions, cross)), strict=True):
            # Scaled by these, a row of no precision is one of the identity's.
            roots = own.sqrt().to(dtype)[..., None]
            matrices = self.blocks(points, points, dtype).mul_(roots).mul_(roots.mT)
            matrices.diagonal(dim1=1, dim2=2).add_(1)
            factors, failures = torch.linalg.cholesky_ex(matrices.mT)  # This view is in LAPACK's order.
            factors[:, 0, 0].masked_fill_(failures.bool(), torch.nan)
            whitened = torch.linalg.solve_triangular(factors, roots * rhs[..., None].to(dtype), upper=False)
            solved = torch.linalg.solve_triangular(factors.mT, whitened, upper=True)
            parts.append((whitened.double().square().sum(1), (roots * solved).double()))
        return LocalSolves(*(torch.cat(pieces)[..., 0] for pieces in zip(*parts, strict=True)))

    def can_skip(self, points: Tensor, negligible: float) -> bool:
        """Optional: whether products among these points skip entries, so that sorting the points pays."""
        return False

    def factoriser(
        self, pivots: Tensor, pivot_factor: Tensor, block_size: int, dtype: torch.dtype
    ) -> Factoriser | None:
        """Optional: a quicker way than LAPACK's to the Cholesky factors of blocks, given the pivots."""
        return None
