"""D, the covariance of the observations' noise. Its only kind so far is diagonal."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..support._devices import send


@dataclass(frozen=True, eq=False)
class Noise:
    """Its methods take columns of shape (*batch, rows, k), and are differentiable.

    `variances`, of shape (*batch, rows), is the diagonal. It is for methods that weigh each row on its own,
    and is what autograd and fingerprints see.
    """

    variances: Tensor

    def multiply(self, columns: Tensor) -> Tensor:
        return self.variances[..., None] * columns

    def solve(self, columns: Tensor) -> Tensor:
        return columns / self.variances[..., None]

    def draw(self, white: Tensor) -> Tensor:
        """From columns of covariance I to columns of covariance D."""
        return self.variances.sqrt()[..., None] * white

    def logdet(self) -> Tensor:
        return self.variances.log().sum(-1)

    def gradient(self, left: Tensor, right: Tensor) -> Tensor:
        """That of sum(left * (D @ right)) in the variances."""
        return (left * right).sum(-1)

    def add_to(self, block: Tensor) -> Tensor:
        """Add D to a block in place, at its top left corner."""
        block.diagonal(dim1=-2, dim2=-1).add_(self.variances)
        return block

    @cached_property
    def least(self) -> float:
        """The least eigenvalue."""
        return float(self.variances.detach().min())

    @property
    def mean(self) -> float:
        return float(self.variances.detach().mean())

    def at_least(self, floor: float) -> "Noise":
        """With no eigenvalue below `floor`, so that it can be solved with."""
        return Noise(self.variances.clamp(min=max(floor, 1e-300)))

    def at(self, rows: Tensor) -> "Noise":
        """The noise of some rows alone."""
        return Noise(self.variances.index_select(-1, send(rows, self.variances.device)))

    def to(self, device: torch.device) -> "Noise":
        return Noise(send(self.variances, device))

    def detached(self) -> "Noise":
        return Noise(self.variances.detach().double())
