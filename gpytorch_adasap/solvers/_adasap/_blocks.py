"""Which rows make up a block."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray

from ...matrix._columns import LocatedRows, Placement
from ...matrix._matrix import KernelMatrix
from ...support._block_factor import BlockFactor
from .._nystrom import Apply


def tree_leaves(geometry: ndarray, rows: ndarray, size: int, rng: np.random.Generator) -> list[ndarray]:
    """The leaves of a fresh random projection tree, of equal sizes up to `size`."""
    from ...backends.cpu.sparse._halving import halve_nodes  # Importing numba takes a noticeable time.

    geometry, rows = np.ascontiguousarray(geometry, np.float64), rows.astype(np.int64)
    # The nodes of one depth, and the leaves that each will give.
    bounds, counts = np.array([0, len(rows)]), np.array([-(-len(rows) // size)])
    while counts.max() > 1:
        firsts, sizes = bounds[:-1], np.diff(bounds)
        # The longest of a few random chords points along a wide direction.
        ends = geometry[rows[firsts + rng.integers(sizes, size=(2, 3, len(sizes)))]]
        chords = ends[0] - ends[1]
        directions = chords[np.abs(chords).sum(2).argmax(0), np.arange(len(sizes))]
        left = (
            np.rint(counts * rng.uniform(0.3, 0.7, len(counts)))
            .astype(np.int64)
            .clip(max=counts - 1)
            .clip(min=1)
        )
        bounds = np.append(np.stack([firsts, firsts + sizes * left // counts], axis=1), len(rows))
        halve_nodes(geometry, rows, bounds, directions)
        counts = np.stack([left, counts - left], axis=1).flatten()
        bounds, counts = np.unique(bounds), counts[counts > 0]
    return [np.sort(leaf) for leaf in np.split(rows, bounds[1:-1])]


def agreed_leaves(matrix: KernelMatrix, rows: ndarray, size: int, rng: np.random.Generator) -> list[ndarray]:
    return _of_first_rank(matrix, tree_leaves(matrix.geometry, rows, size, rng))


def _of_first_rank(matrix: KernelMatrix, leaves: list[ndarray]) -> list[ndarray]:
    """Different hardware may round a projection differently."""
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

    def first_leaves(self, matrix: KernelMatrix, rng: np.random.Generator) -> list[ndarray]:
        """They are drawn at the first call."""
        self.leaves = self.leaves or agreed_leaves(matrix, self.rest, self.block_size, rng)
        return self.leaves


class FreshTrees:
    """A tree for each pass. The CPU has time to build the next one while GPUs work through this one."""

    def __init__(self, matrix: KernelMatrix, plan: BlockPlan) -> None:
        self._matrix, self._plan = matrix, plan
        self._upcoming: Future[list[ndarray]] | None = None

    def __call__(self, rng: np.random.Generator, another_follows: bool) -> list[ndarray]:
        arguments = self._matrix.geometry, self._plan.rest, self._plan.block_size
        upcoming, self._upcoming = self._upcoming, None
        leaves = upcoming.result() if upcoming else tree_leaves(*arguments, rng)
        if another_follows and self._matrix.shards.main_device.type == "cuda":
            pool = ThreadPoolExecutor(1, thread_name_prefix="adasap-tree")
            self._upcoming = pool.submit(tree_leaves, *arguments, np.random.default_rng(rng.integers(2**62)))
            pool.shutdown(wait=False)
        return _of_first_rank(self._matrix, leaves)


@dataclass(frozen=True)
class Block:
    """One step of the solver, ready to take."""

    located: LocatedRows
    reads: LocatedRows  # The block's rows, then the pivots.
    solve: Apply | None  # From the residual at `reads`, which it may overwrite, to the weights' change.
    owner: int  # The rank whose solve counts. The others may have none.


@dataclass
class Partition:
    """Blocks that make up a pass, and the Cholesky factors of their Schur complements that are kept."""

    leaves: list[ndarray]
    is_kept: bool
    located: list[LocatedRows] = field(default_factory=list)
    reads: list[LocatedRows] = field(default_factory=list)
    factors: dict[int, BlockFactor] = field(default_factory=dict)
    blocks: dict[tuple[int, torch.dtype], Block] = field(default_factory=dict)

    def locate(self, placement: Placement, pivots: ndarray) -> None:
        """Send the indices of all blocks to the devices, once."""
        if not self.located:
            self.located = self.reads = placement.locate_each(self.leaves)
            if len(pivots):
                self.reads = placement.locate_each([np.concatenate([leaf, pivots]) for leaf in self.leaves])
