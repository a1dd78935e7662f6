"""Solutions that start those of a model with more rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..solvers._solve import WarmStart
from ..system._system import System


@dataclass
class SavedSolves:
    """A system's data with its solves for the mean and the variance draws, without its factors."""

    x: Tensor
    hyperparameters: Tensor
    noise: Tensor
    mean: WarmStart | None = None
    draws: WarmStart | None = None
    draws_seed: int | None = None

    def _begins(self, other: "SavedSolves") -> bool:
        """Whether our matrix is the top left corner of the other's."""
        rows = len(self.x)
        pairs = [
            (self.x, other.x[:rows]),
            (self.noise, other.noise[:rows]),
            (self.hyperparameters, other.hyperparameters),
        ]
        return all((a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b) for a, b in pairs)

    @torch.no_grad()
    def extended(
        self, old: WarmStart | None, other: "SavedSolves", system: System, width: int
    ) -> WarmStart | None:
        """One of our solutions as a warm start for the other's system, with zero weights for its new rows."""
        if old is None or old.weights.shape[1] not in (1, width):
            return None
        rows, points, own = len(self.x), system.points, old.weights.to(system.points)
        weights = torch.cat([own, own.new_zeros(system.size - rows, own.shape[1])]).expand(-1, width)
        if old.image is None or not self._begins(other):
            return WarmStart(weights)
        products = system.products(collective=False, dtype=torch.float64)
        new = products.multiply(system.coefficients, points[rows:], points[:rows], own)
        return WarmStart(
            weights, torch.cat([old.image.double(), new]).expand(-1, width), 1 - rows / system.size
        )
