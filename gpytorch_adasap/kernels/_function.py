"""A kernel as a function of plain tensors, so that autograd and batching need no modules."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from ..support._devices import widened


def centre(x: Tensor) -> Tensor:
    """An origin among the inputs. Float32 keeps few digits of a difference between large coordinates."""
    sample = widened(x.detach()[:: max(1, len(x) // 1024)])
    return sample.sort(0).values[len(sample) // 2] if len(x) else sample.sum(0)


class KernelFunction(ABC):
    """The structure of a kernel. Its hyperparameters travel apart from it, as one flat tensor.

    `embed` does once for each row what need not be done for each pair, such as dividing by lengthscales. It
    gives *points*, and *coefficients*: the hyperparameters that are still needed after that.
    """

    name: str  # That of the user's kernel class, for messages.
    num_inputs: int  # The columns of x that it reads.
    scale_slots: list[int]  # Scaling these hyperparameters scales the kernel.
    task_slots: Sequence[int] = ()  # These are the entries of covariances between tasks.
    # The rows of each input. With several, a row of x ends in its weights on that input's values.
    tasks = 1
    # Whether float32 entries are right to rounding, so that a product needs no check in float64.
    is_stable_in_float32 = True
    # Whether version 0.1.2 had no formula for it. Its checkpoints then describe it by other numbers.
    had_no_formula = False
    # The identities of the user's parameters, by which a later training step is known as the same model's.
    owner: frozenset[int] = frozenset()

    @abstractmethod
    def embed(self, x: Tensor, hyperparameters: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        """The float64 points and coefficients that the other methods take. Differentiable."""

    @abstractmethod
    def evaluate(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """The dense matrix K(a, b). Differentiable."""

    @abstractmethod
    def paired(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """The diagonal of K(a, b), or each K(a[i], b[i]) if b has shape (count, 1, width). Differentiable."""

    @abstractmethod
    def same_as(self, other: "KernelFunction") -> bool:
        """Whether equal hyperparameters give the same kernel, as far as can be seen."""

    def largest_variance(self, coefficients: Tensor, points: Tensor) -> float:
        """Over all the points, since a few of them, such as those of one task, may dwarf the rest."""
        diagonals = (self.paired(coefficients, part, part).detach() for part in points.split(1 << 18))
        return float(torch.stack([diagonal.abs().max() for diagonal in diagonals]).max())

    def geometry(self, points: Tensor) -> Tensor:
        """Coordinates in which near points are strongly correlated. Each is a multiple of its own column."""
        return points

    def site_scales(self, points: Tensor) -> Tensor:
        """Multiples of the columns, in which a row can stand in for those near it."""
        return self.geometry(torch.ones_like(points[:1]))[0]

    def values_held(self) -> int:
        """How many `evaluate` keeps for each entry."""
        return 1

    def takes_any_point(self, coefficients: Tensor, points: Tensor) -> bool:
        """Whether it has values between these points too, where estimated variances are checked."""
        return True
