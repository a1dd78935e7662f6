"""Which rows make up each leaf, and which earlier rows predict it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._matrix import KernelMatrix

_LEAF_PARTS, _PIVOT_PARTS = 4, 16  # A leaf, and the pivots, are one part in so many of a block.
_CANDIDATES = 4  # For each neighbour, so many rows near the leaf's centre are looked at.
_POWER_STEPS = 6


def _compact_order(geometry: ndarray, rows: ndarray, leaf_size: int, rng: np.random.Generator) -> ndarray:
    """Halve the rows along their principal axis, again and again.

    A k-d tree would cut through the ties of an input that takes few values, and part near rows.
    """
    if len(rows) <= leaf_size:
        return rows
    points = geometry[rows]
    points -= points.mean(0)
    along = rng.standard_normal(len(rows))
    for _ in range(_POWER_STEPS):
        along = np.einsum("ij,j->i", points, np.einsum("i,ij->j", along, points))
        along /= np.abs(along).max() or 1.0
    half = -(-len(rows) // leaf_size) // 2 * leaf_size
    halves = np.split(rows[along.argpartition(half)], [half])
    return np.concatenate([_compact_order(geometry, own, leaf_size, rng) for own in halves])


@dataclass(frozen=True)
class BlockPattern:
    """It stays valid when the matrix's entries change. Shards take the leaves in turn."""

    # For each local shard, its leaves' blocks. A block has its leaf last, and is filled up with the number n.
    blocks: list[Tensor]
    leaf_size: int

    @classmethod
    def find(cls, matrix: KernelMatrix, block_size: int, rng: np.random.Generator) -> "BlockPattern":
        """The first leaf holds random pivots, which join every block and carry the long-range part."""
        shards, size, device = matrix.shards, matrix.size, matrix.shards.main_device
        leaf_size, pivots = max(1, block_size // _LEAF_PARTS), max(1, block_size // _PIVOT_PARTS)
        order = rng.permutation(size)
        order[pivots:] = _compact_order(matrix.geometry, order[pivots:], leaf_size, rng)
        rows = shards.broadcast(torch.from_numpy(order)).to(device)
        points = torch.from_numpy(matrix.geometry - matrix.geometry.mean(0)).to(device)[rows]
        norms, bounds = points.square().sum(1), [0, *range(pivots, size, leaf_size), size]

        def block(first: int, stop: int) -> Tensor:
            earlier, count = slice(pivots, first), block_size - leaf_size - pivots
            near = _neighbours(points[earlier], norms[earlier], points[first:stop], count)
            given = torch.cat([rows[: min(first, pivots)], rows[earlier][near]])
            absent = rows.new_full((block_size - len(given) - (stop - first),), size)
            return torch.cat([given, absent, rows[first:stop]])

        def blocks(shard: int) -> Tensor:
            own = [block(*ends) for ends in list(pairwise(bounds))[shard :: shards.count]]
            return torch.cat([rows[:0], *own]).view(len(own), block_size).to(matrix.points.device)

        return cls([blocks(shard) for shard in shards.local], leaf_size)


def _neighbours(earlier: Tensor, norms: Tensor, leaf: Tensor, count: int) -> Tensor:
    """So many of the `earlier` points, nearest to any of the leaf's. `norms` are their squared ones."""
    from_centre = torch.addmv(norms, earlier, leaf.mean(0), alpha=-2)
    candidates = from_centre.topk(min(len(earlier), _CANDIDATES * count), largest=False, sorted=False).indices
    gaps = (
        torch.addmm(leaf.square().sum(1), earlier[candidates], leaf.T, alpha=-2).amin(1) + norms[candidates]
    )
    return candidates[gaps.topk(min(len(gaps), count), largest=False, sorted=False).indices].sort().values
