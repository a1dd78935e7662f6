"""Which rows make up a block."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from ...matrix._matrix import KernelMatrix


def tree_leaves(geometry: ndarray, rows: ndarray, size: int, rng: np.random.Generator) -> list[ndarray]:
    """The leaves of a fresh random projection tree, of equal sizes up to `size`."""
    leaves, pending = [], [(rows, -(-len(rows) // size))]
    while pending:
        rows, count = pending.pop()
        if count == 1:
            leaves.append(np.sort(rows))
            continue
        # The longest of a few random chords points along a wide direction.
        ends = geometry[rows[rng.integers(len(rows), size=(2, 3))]]
        chords = ends[0] - ends[1]
        direction = chords[np.abs(chords).sum(1).argmax()]
        left = min(count - 1, max(1, round(count * rng.uniform(0.3, 0.7))))
        cut = len(rows) * left // count
        # einsum, because BLAS would wake threads that then compete with torch's.
        rows = rows[np.einsum("ij,j", geometry.take(rows, axis=0), direction).argpartition(cut)]
        pending += [(rows[:cut], left), (rows[cut:], count - left)]
    return leaves


def agreed_leaves(matrix: KernelMatrix, rows: ndarray, size: int, rng: np.random.Generator) -> list[ndarray]:
    """The first rank's tree, since different hardware may round a projection differently."""
    leaves = tree_leaves(matrix.geometry, rows, size, rng)
    if matrix.shards.num_ranks == 1:
        return leaves
    rows = matrix.shards.broadcast(torch.from_numpy(np.concatenate(leaves))).numpy()
    return np.split(rows, np.cumsum([len(leaf) for leaf in leaves[:-1]], dtype=np.int64))


@dataclass
class BlockPlan:
    """The pivots, and a first partition of the other rows. It stays valid when the entries change."""

    pivots: ndarray
    rest: ndarray
    block_size: int
    leaves: list[ndarray] | None = None

    @classmethod
    def draw(cls, size: int, block_size: int, num_pivots: int, rng: np.random.Generator) -> "BlockPlan":
        pivots = np.sort(rng.choice(size, min(num_pivots, size - 1), replace=False))
        rest = np.delete(np.arange(size), pivots)
        return cls(pivots, rest, min(block_size, len(rest)))
