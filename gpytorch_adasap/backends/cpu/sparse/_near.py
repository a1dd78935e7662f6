"""The compiled product with a kernel that is a polynomial in the distance up to a radius, and zero beyond.

Distances count in half radii. With u = distance − 1, an entry is (1 − u) times a polynomial in u.
"""

import numpy as np
import torch
from numpy import ndarray

from ....kernels._formula import GAUSSIAN
from ..products._entries import CHUNK, separations
from ..products._product import recentre, recentre_picked
from ..products._skipping import pick_sources
from ..products._sums import contract, flush
from ..vector._jit import compiled, helper, inlined, scratch
from ..vector._panels import pack
from ..vector._simd import element, filled, fma, lanes, load, maximum, minimum, sqrt, store
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers
from ._boxes import BoxTree

_SQUARED_RADIUS = 4.0
_BATCH = 32  # Panels that a thread takes at once. They share most of their sources.
_PANELS_PER_CALL = 1 << 16  # Compiled code cannot be interrupted, so each call stays short.


@helper
def _apply_polynomial(squared: ndarray, count: int, polynomial: ndarray, out: ndarray) -> None:
    """Four sources at a time, since Horner's rule is one long chain. Leaves u in `squared`."""
    width = lanes(out)
    for at in range(0, (count + 3) // 4 * 4 * width, width):
        store(squared, at, minimum(sqrt(load(squared, at)) - 1.0, 1.0))
    for at in range(0, count * width, 4 * width):
        u0, u1 = load(squared, at), load(squared, at + width)
        u2, u3 = load(squared, at + 2 * width), load(squared, at + 3 * width)
        s0 = s1 = s2 = s3 = filled(out, element(polynomial, 0))
        for power in range(1, len(polynomial)):
            c = element(polynomial, power)
            s0, s1, s2, s3 = fma(s0, u0, c), fma(s1, u1, c), fma(s2, u2, c), fma(s3, u3, c)
        store(out, at, s0 * (1.0 - u0))
        store(out, at + width, s1 * (1.0 - u1))
        store(out, at + 2 * width, s2 * (1.0 - u2))
        store(out, at + 3 * width, s3 * (1.0 - u3))


@helper
def _times_direction(
    local: ndarray, picked: ndarray, count: int, axis: int, u: ndarray, out: ndarray
) -> None:
    """Multiply each entry by one coordinate of the unit vector from its source to its target."""
    width, sources = lanes(out), local[1:]
    for j in range(count):
        offset = load(local, axis * width) - element(sources, picked[1, j] + axis * width)
        # Rounding in u may hide a distance, but a unit vector's coordinate stays within 1.
        direction = maximum(minimum(offset / maximum(load(u, j * width) + 1.0, 1e-30), 1.0), -1.0)
        store(out, j * width, load(out, j * width) * direction)


@inlined
def _is_near(boxes: ndarray, node: int, box: ndarray) -> bool:
    squared = 0.0
    for axis in range(box.shape[1]):
        squared += max(0.0, boxes[node, 0, axis] - box[1, axis], box[0, axis] - boxes[node, 1, axis]) ** 2
    return squared < _SQUARED_RADIUS


@helper
def _next_leaf(boxes: ndarray, node: int, box: ndarray) -> int:
    """Walk the tree from left to right, to the next leaf near the box. It starts and ends at node 0."""
    descends = node == 0
    while True:
        if descends:
            node = max(1, 2 * node)
        else:
            while node & 1:
                node >>= 1
            if node == 0:
                return 0
            node += 1
        descends = _is_near(boxes, node, box)
        if descends and 2 * node >= len(boxes):
            return node


@compiled()
def _near_loop(worker: int, workers: int, arguments: tuple) -> None:
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    targets, panel_boxes, sources, boxes, bounds, polynomial, axis, rhs, out, start = arguments
    width, features, leaves = lanes(targets), boxes.shape[2], len(bounds) - 1
    squared, entries = scratch(targets, CHUNK * width), scratch(targets, CHUNK * width)
    sums, picked = scratch(targets, rhs.shape[1] * width), np.zeros((2, CHUNK), np.int64)
    local = scratch(targets, (CHUNK + 1) * features * width).reshape((CHUNK + 1, features, width))
    factors, reach = np.zeros((1, 6), np.int64), np.full(1, _SQUARED_RADIUS)
    near_sources, factor = local[1:], factors[0]
    factor[0], factor[2] = GAUSSIAN, features  # Any profile of distance would do.
    sums[:] = 0
    for batch in range(worker * _BATCH, len(targets), workers * _BATCH):
        for panel in range(batch, min(batch + _BATCH, len(targets))):
            box, node, count = panel_boxes[panel], np.int64(0), np.int64(0)
            recentre(targets, panel, box, local, np.int64(0))
            is_last = False
            while not is_last:
                node = _next_leaf(boxes, node, box)
                is_last = node == 0
                cursor, stop = (0, 0) if is_last else (bounds[node - leaves], bounds[node - leaves + 1])
                while cursor < stop or (is_last and count):
                    count, cursor = pick_sources(sources, stop, box, factors, reach, cursor, picked, count)
                    if count == CHUNK or is_last:
                        recentre_picked(sources, picked, count, box, near_sources)
                        separations(local, np.int64(0), near_sources, picked, count, factor, squared)
                        _apply_polynomial(squared, count, polynomial, entries)
                        if axis >= 0:
                            _times_direction(local, picked, count, axis, squared, entries)
                        contract(entries, picked, count, rhs, sums)
                        count = np.int64(0)
            flush(sums, 1.0, out, (start + panel) * width)


class NearSums:
    """For points in the order of a `KdTree`. `bounds` are those of its leaves among the sources."""

    def __init__(
        self, targets: ndarray, sources: ndarray, bounds: ndarray, radius: float, dtype: torch.dtype
    ) -> None:
        scaled = sources * (2 / radius)
        self._tree, self._sources = (
            BoxTree.around(scaled, bounds),
            pack(torch.from_numpy(scaled), dtype, True),
        )
        self._targets = (
            self._sources
            if targets is sources
            else pack(torch.from_numpy(targets * (2 / radius)), dtype, True)
        )

    def add(self, out: ndarray, vectors: ndarray, polynomial: ndarray, axis: int = -1) -> None:
        """Vectors are rows. With an `axis`, entries are multiplied by that coordinate of their direction."""
        targets, sources = self._targets.values.numpy(), self._sources.values.numpy()
        rhs, polynomial = np.ascontiguousarray(vectors.T, sources.dtype), polynomial.astype(sources.dtype)
        for start in range(0, len(targets), _PANELS_PER_CALL):
            panels, boxes = (
                array[start : start + _PANELS_PER_CALL] for array in (targets, self._targets.boxes)
            )
            arguments = panels, boxes, sources, *self._tree, polynomial, axis, rhs, out, start
            launch(_near_loop, arguments, -(-len(panels) // _BATCH), CHUNK * out.size)
