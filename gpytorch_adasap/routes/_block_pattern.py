"""Which rows make up each leaf, and which earlier rows predict it."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from ..matrix._matrix import KernelMatrix
from ..policy._memory import CACHED_VECTOR
from ..support._devices import send

_LEAF_PARTS, _PIVOT_PARTS = 4, 16  # A leaf, and the pivots, are one part in so many of a block.
_CANDIDATES = 4  # For each neighbour, so many rows near the leaf's centre are looked at.
_POWER_STEPS = 6
_FEW_AXES = 3  # With more, even the nearest rows are far enough apart for float32 to rank them.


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

    @property
    def block_size(self) -> int:
        return self.blocks[0].shape[1]

    @classmethod
    def find(cls, matrix: KernelMatrix, block_size: int, rng: np.random.Generator) -> "BlockPattern":
        """The first leaf holds random pivots, which join every block and carry the long-range part."""
        shards, size = matrix.shards, matrix.size
        leaf_size, pivots = max(1, block_size // _LEAF_PARTS), max(1, block_size // _PIVOT_PARTS)
        order = rng.permutation(size)
        order[pivots:] = _compact_order(matrix.geometry, order[pivots:], leaf_size, rng)
        ordered = shards.broadcast(torch.from_numpy(order))
        bounds = torch.tensor([0, *range(pivots, size, leaf_size), size], device="cpu")
        centred = torch.from_numpy(matrix.geometry - matrix.geometry.mean(0))[ordered]
        if shards.has_slow_float64 and centred.shape[1] > _FEW_AXES:
            centred = centred.float()
        # The search reads every row, so it stays with the data unless each device has room for them all.
        has_room, home = centred.nbytes <= shards.room_for("block factor"), matrix.points.device
        searches = {
            device: _Search(
                send(centred, device), pivots, leaf_size, block_size, shards.room_for("factor batch", device)
            )
            for device in (dict.fromkeys(shards.devices) if has_room else [home])
        }
        ends = torch.stack([bounds[:-1], bounds[1:]], 1)
        places = [
            searches[device if has_room else home].blocks(ends[shard :: shards.count])
            for shard, device in zip(shards.local, shards.devices, strict=True)
        ]
        rows = send(pad(ordered, (0, 1), value=size), home)
        return cls([rows[send(own, home)] for own in places], leaf_size)


class _Search:
    """Finds blocks as places among the `points`, which are in the factor's order."""

    def __init__(self, points: Tensor, pivots: int, leaf_size: int, block_size: int, room: int) -> None:
        self._points, self._pivots, self._leaf_size, self._block_size = points, pivots, leaf_size, block_size
        self._norms, self._count = points.square().sum(1), block_size - leaf_size - pivots
        each = 8 * max(len(points), _CANDIDATES * self._count * leaf_size)
        self._batch = max(1, (min(room, CACHED_VECTOR) if points.is_cpu else room) // each)

    def blocks(self, ends: Tensor) -> Tensor:
        """For leaves with these `ends`, in ascending order."""
        found = [self._of_batch(own) for own in ends.split(self._batch) if len(own)]
        return torch.cat([self._points.new_empty(0, self._block_size, dtype=torch.long), *found])

    def _of_batch(self, ends: Tensor) -> Tensor:
        points, size, pivots = self._points, len(self._points), self._pivots
        first, stop = send(ends, points.device).T[..., None]
        leaves = stop + torch.arange(-self._leaf_size, 0, device=points.device)
        near, earlier = leaves[:, :0], slice(pivots, int(ends[-1, 0]))
        if earlier.stop > earlier.start and self._count:
            own = points[leaves.maximum(first)]  # A short leaf repeats its first point.
            centres = own.mean(1)
            near = pivots + _candidates(
                points[earlier],
                self._norms[earlier],
                centres,
                first - pivots,
                int(ends[-1, 0] - ends[0, 0]),
                _CANDIDATES * self._count,
            )
            gaps = _least_gaps(points[near] - centres[:, None], own - centres[:, None]).masked_fill_(
                near >= first, torch.inf
            )
            near = near.gather(
                1, gaps.topk(min(gaps.shape[1], self._count), largest=False, sorted=False).indices
            )
        given = torch.cat([torch.arange(pivots, device=points.device).expand(len(ends), -1), near], 1)
        given = given.masked_fill(given >= first, size).sort(1).values
        absent = self._block_size - self._leaf_size - given.shape[1]
        return torch.cat([pad(given, (0, absent), value=size), leaves.masked_fill(leaves < first, size)], 1)


def _candidates(
    points: Tensor, norms: Tensor, centres: Tensor, stops: Tensor, unseen: int, count: int
) -> Tensor:
    """For each centre, the nearest of the points before its stop, and then others. `norms` are squared.

    No stop leaves out more than the last `unseen` points.
    """
    distances = torch.addmm(norms, centres, points.T, alpha=-2)
    later = torch.arange(start := max(0, len(points) - unseen), len(points), device=points.device)
    distances[:, start:].masked_fill_(later >= stops, torch.inf)
    return distances.topk(min(len(points), count), largest=False, sorted=False).indices


def _least_gaps(candidates: Tensor, leaves: Tensor) -> Tensor:
    """The squared distance from each candidate to its leaf. Offsets from a centre can do with float32."""
    unit = (
        candidates.abs().amax((1, 2), keepdim=True).maximum(leaves.abs().amax((1, 2), keepdim=True)) + 1e-30
    )
    candidates, leaves = (candidates / unit).float(), (leaves / unit).float()
    least = torch.baddbmm(leaves.square().sum(2)[:, None], candidates, leaves.mT, alpha=-2).amin(2)
    return least + candidates.square().sum(2)
