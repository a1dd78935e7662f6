"""What local models tell a solve for exact variances: where to start, and about how small the answer is."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._local_models import Neighbourhoods, in_batches
from ._tree import SiteTree


class Guesses(NamedTuple):
    """An entry for each point."""

    variances: Tensor
    # A predictor from the sites' own rows, which no longer stand for others.
    bounds: Tensor  # Its error's variance.
    rows: Tensor
    weights: Tensor

    @classmethod
    def at(cls, tree: SiteTree, points: Tensor, size: int, left_out: Tensor | None = None) -> "Guesses":
        precisions = tree.matrix.precisions()

        def in_one_table(near: Neighbourhoods) -> Tensor:
            guess, real = near.fit(size), near.fit(size, precisions=precisions[near.rows])
            scalars = torch.stack([guess.variances, real.variances], 1)
            return torch.cat([scalars, near.rows[:, :size].to(scalars), real.weights], 1)

        table = in_batches(tree, points, size, left_out, in_one_table)
        (variances, bounds), (rows, weights) = table[:, :2].T, table[:, 2:].tensor_split(2, 1)
        return cls(variances, bounds, rows.long(), weights)

    def columns(self, size: int) -> Tensor:
        """Each predictor's weights on all of so many rows."""
        return self.weights.new_zeros(size, len(self.rows)).scatter_add_(0, self.rows.T, self.weights.T)
