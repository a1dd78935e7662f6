"""What a posterior asks of a way to find its variances."""

from typing import Protocol

from torch import Tensor

from ..matrix._noise import Noise


class VarianceEstimator(Protocol):
    """`ExactCovariance` solves a column for each point. `LocalVariances` estimates from local models.

    `WholeFactor` is exact, for rows with few distinct places.

    Points are the kernel's, and variances are latent and float64.
    """

    def __call__(self, points: Tensor, fine: bool = False) -> Tensor:
        """Positive and differentiable. A fantasy model asks for `fine` ones, since it subtracts from them."""

    def bordered(self, points: Tensor, added: Tensor, noise: Noise) -> Tensor | None:
        """The variances with rows at `added` too, or None if subtracting their effect is as good."""

    def leave_one_out(self) -> Tensor:
        """At each training row, given the others. Raises `Unsupported` if that needs the dense inverse."""
