"""What a back end implements: products, dense blocks and gradients of one kernel on one device."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Protocol

import torch
from torch import Tensor

# From the points and noise of some blocks, padded to one length, and their sizes, to their lower factors.
Factoriser = Callable[[Tensor, Tensor, list[int]], list[Tensor]]


class Multiplier(Protocol):
    """Products with the rows of the kernel matrix that belong to some fixed points, the targets."""

    def __call__(
        self, out: Tensor, sources: Tensor, rhs: Tensor, negligible: float, rounding: float = 0.0, /
    ) -> None:
        """out += (K(targets, sources) @ rhs).T in place.

        Entries under `negligible` may count as zero, and any entry may have a random error up to `rounding`.
        """


class Backend(ABC):
    """A kernel with fixed coefficients on one device.

    Points and sums are float64. A `dtype` argument is the precision of the arithmetic in between.
    """

    name: ClassVar[str]  # As it stands in a `SolveReport`.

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

    def can_skip(self, points: Tensor, negligible: float) -> bool:
        """Optional: whether products among these points skip entries, so that sorting the points pays."""
        return False

    def factoriser(
        self, pivots: Tensor, pivot_factor: Tensor, block_size: int, dtype: torch.dtype
    ) -> Factoriser | None:
        """Optional: a quicker way than LAPACK's to the Cholesky factors of blocks, given the pivots."""
        return None
