"""What every back end provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# From the points and noise of some blocks, padded to one length, and their sizes, to their lower factors.
Factoriser = Callable[[Tensor, Tensor, list[int]], list[Tensor]]


class Engine(ABC):
    """A kernel with fixed coefficients on one device. Points are float64; `dtype` is the arithmetic's."""

    def prepare(self, targets: Tensor, dtype: torch.dtype) -> Any:
        """Targets in the form that `accumulate` takes, for use in many products."""
        return targets.to(dtype)

    def can_skip(self, points: Tensor, negligible: float) -> bool:
        """Whether some entries among these points may go unevaluated, so that their order matters."""
        return False

    def factoriser(
        self, pivots: Tensor, pivot_factor: Tensor, block_size: int, dtype: torch.dtype
    ) -> Factoriser | None:
        """A quicker way than LAPACK's to the Cholesky factors of blocks given the pivots, if there is one."""
        return None

    @abstractmethod
    def accumulate(self, out: Tensor, prepared: Any, sources: Tensor, rhs: Tensor, negligible: float) -> None:
        """out += (K(targets, sources) @ rhs).T in place. Entries under `negligible` may count as zero."""

    @abstractmethod
    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        """The dense matrix K(a, b)."""

    @abstractmethod
    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        """The float64 gradients of sum(left * (K(a, b) @ right)) in `a` and in the coefficients."""
