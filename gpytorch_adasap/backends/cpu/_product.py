"""The compiled product of a kernel matrix with right-hand sides."""

import numba
import numpy as np
from numpy import ndarray

from ._entries import CHUNK, kernel_entries
from ._jit import compiled, helper, scratch
from ._simd import element, lanes, load, store
from ._skipping import box_within_reach, pick_sources
from ._sums import FLUSH, contract, flush


@helper
def recentre(panels: ndarray, panel: int, box: ndarray, out: ndarray, slot: int) -> None:
    """Write a panel's offsets from the middle of the box, which keep more digits than its coordinates."""
    width, features = lanes(panels), box.shape[1]
    for feature in range(features):
        at = (2 * panel * features + feature) * width
        offset = load(panels, at) - (box[0, feature] + box[1, feature]) / 2
        store(out, (slot * features + feature) * width, offset + load(panels, at + features * width))


@helper
def recentre_picked(sources: ndarray, picked: ndarray, count: int, box: ndarray, out: ndarray) -> None:
    """Recentre each panel that holds a picked source, and point the offsets into `out`."""
    width, last, slot = lanes(sources), -1, -1
    for j in range(count):
        row = element(picked, j)
        if row // width != last:
            last, slot = row // width, slot + 1
            recentre(sources, last, box, out, slot)
        picked[1, j] = slot * box.shape[1] * width + row % width


@compiled()
def product_loop(worker: int, workers: int, arguments: tuple) -> None:
    """out += (K(targets, sources) @ rhs).T"""
    targets, boxes, sources, factors, coefficients, reach, extent, rhs, out = arguments
    width, columns = lanes(targets), rhs.shape[1]
    work = scratch(targets, 3 * CHUNK * width)
    sums = scratch(targets, columns * width)
    sums[:] = 0
    picked = np.zeros((2, CHUNK), np.int64)
    features, near_targets, near_sources = boxes.shape[2], targets, sources
    recentres = targets.shape[1] > features
    if recentres:
        local = scratch(targets, (CHUNK + 1) * features * width).reshape((CHUNK + 1, features, width))
        near_targets, near_sources = local[:1], local[1:]
    for panel in range(worker, len(targets), workers):
        base, cursor, chunks, scale = 0 if recentres else panel * features * width, 0, 0, 1.0
        if not box_within_reach(boxes[panel], extent, factors, reach):
            continue
        if recentres:
            recentre(targets, panel, boxes[panel], near_targets, 0)
        while cursor < len(rhs):
            count, cursor = pick_sources(sources, len(rhs), boxes[panel], factors, reach, cursor, picked, 0)
            if count:
                if recentres:
                    recentre_picked(sources, picked, count, boxes[panel], near_sources)
                scale = kernel_entries(
                    near_targets, base, near_sources, picked, count, factors, coefficients, work
                )
                contract(work, picked, count, rhs, sums)
                chunks += 1
            if chunks == FLUSH or (chunks and cursor >= len(rhs)):
                flush(sums, scale, out, panel * width)
                chunks = 0


@compiled(parallel=True)
def threaded_product(
    workers: int,
    targets: ndarray,
    boxes: ndarray,
    sources: ndarray,
    factors: ndarray,
    coefficients: ndarray,
    reach: ndarray,
    extent: ndarray,
    rhs: ndarray,
    out: ndarray,
) -> None:
    for worker in numba.prange(workers):
        product_loop(
            np.int64(worker),
            workers,
            (targets, boxes, sources, factors, coefficients, reach, extent, rhs, out),
        )
