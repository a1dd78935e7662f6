"""Near-linear products with K + D, for columns that live on any shards."""

from typing import TYPE_CHECKING

import torch
from numpy import ndarray
from torch import Tensor

from ._columns import Columns, Placement

if TYPE_CHECKING:
    from ..backends.split._kernel import SplitKernel

SAFE_SHARE = 1e-4  # Of the variance that other rows leave unexplained in a row.


class SplitProduct:
    """Runs on each rank's CPU, and ranks share out the columns. All ranks decline a product together."""

    def __init__(self, kernel: "SplitKernel", placement: Placement, noise: Tensor) -> None:
        """The `kernel` has its points in the placement's order."""
        self.kernel, self._shards, self._order = kernel, placement.shards, torch.from_numpy(placement.order)
        self._noise = noise.cpu()[self._order]
        # Of a product that no residual checks. A solver that knows the least eigenvalues may raise it.
        self.safe_error = SAFE_SHARE * float(self._noise.min())
        # Whether all products keep to that error, since an energy inherits it.
        self.is_cautious = False
        self.count = 0  # Of the products made.

    def __call__(
        self, weights: Columns, error: float, products: float = 1, check: bool = False
    ) -> Columns | None:
        """(K + D) @ weights to about `error` times their norm, or None where the dense product is quicker.

        About so many `products` will share the set-up. Exact entries confirm the first, or any to `check`.
        """
        if not error:
            return None
        error = min(error, self.safe_error) if self.is_cautious else error
        declined = torch.zeros(1, device="cpu")

        def work(vectors: ndarray) -> ndarray:
            if (out := self.kernel.product(vectors, error, products, check)) is None:
                declined.fill_(1)
                return vectors
            return torch.from_numpy(out).addcmul_(torch.from_numpy(vectors), self._noise).numpy()

        image = weights.mapped(work)
        if self._shards.all_reduce(declined):
            return None
        self.count += 1
        return image

    def gradient(
        self, points: Tensor, coefficients: Tensor, left: Tensor, right: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """As `KernelProducts.symmetric_gradient`, or None where the dense one is quicker."""
        shards = self._shards
        own = [
            side.cpu()[self._order, shards.rank :: shards.num_ranks].T.double().contiguous().numpy()
            for side in (left, right)
        ]
        in_points, in_coefficients = torch.zeros_like(points), torch.zeros_like(coefficients)
        result = self.kernel.gradient(own[0], own[1], self.safe_error) if len(own[0]) else ()
        if shards.all_reduce(torch.tensor([float(result is None)], device="cpu")):
            return None
        if result:
            in_points[self._order] = 2 * torch.from_numpy(result[0]).to(in_points.device)
            in_coefficients.copy_(torch.from_numpy(result[1]))
        return shards.all_reduce(in_points), shards.all_reduce(in_coefficients)
