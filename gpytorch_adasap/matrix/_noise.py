"""D, the covariance of the observations' noise. It is diagonal, once any correlated tasks have been mixed."""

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
    # Between the tasks of each input, off the diagonal. It counts as zero, and is there for its gradient.
    coupling: Tensor | None = None

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.variances,) if self.coupling is None else (self.variances, self.coupling)

    def multiply(self, columns: Tensor) -> Tensor:
        return self.variances[..., None] * columns

    def solve(self, columns: Tensor) -> Tensor:
        return columns / self.variances[..., None]

    def draw(self, white: Tensor) -> Tensor:
        """From columns of covariance I to columns of covariance D."""
        return self.variances.sqrt()[..., None] * white

    def logdet(self) -> Tensor:
        return self.variances.log().sum(-1)

    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor, ...]:
        """Those of sum(left * (D @ right)) in the `tensors`."""
        if self.coupling is None:
            return ((left * right).sum(-1),)
        sides = (own.unflatten(0, (-1, len(self.coupling))) for own in (left, right))
        return (left * right).sum(-1), torch.einsum("isk,itk->st", *sides)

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
