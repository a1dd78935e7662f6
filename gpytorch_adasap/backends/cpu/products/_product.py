"""The compiled product of a kernel matrix with right-hand sides."""

import numpy as np
from numpy import ndarray

from ..vector._jit import compiled, helper, scratch
from ..vector._simd import element, filled, fma, lanes, load, store
from ..vector._threads import ALL_WORKERS, addresses, run_workers
from ._entries import CHUNK, kernel_entries, radial_entries
from ._skipping import box_within_reach, pick_sources, wholly_within_reach
from ._sums import FLUSH, contract, flush

FAR = 4.0  # Recentring pays for coordinates this many times the lengthscale, and the size of a panel.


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


@helper
def _is_far(box: ndarray) -> bool:
    furthest, side = 0.0, 1.0
    for feature in range(box.shape[1]):
        low, high = box[0, feature], box[1, feature]
        furthest, side = max(furthest, -low, high), max(side, high - low)
    return furthest > FAR * side


@helper
def _squared_norms(panels: ndarray, panel: int, features: int, out: ndarray, at: int) -> None:
    width, total = lanes(panels), filled(panels, 0.0)
    for feature in range(features):
        values = load(panels, (panel * panels.shape[1] + feature) * width)
        total = fma(values, values, total)
    store(out, at, total)


@helper
def _expand(targets: ndarray, panel: int, features: int, largest_norm: float, out: ndarray) -> bool:
    """Write a panel in the form that `radial_entries` takes with norms, if its own are small enough."""
    width = lanes(targets)
    _squared_norms(targets, panel, features, out, features * width)
    for lane in range(width):
        if not element(out, features * width + lane) <= largest_norm:
            return False
    for feature in range(features):
        store(out, feature * width, load(targets, (panel * targets.shape[1] + feature) * width) * -2.0)
    return True


@helper
def _sum_panels(worker: int, workers: int, arguments: tuple, space: tuple) -> None:
    """Apart from `product_loop`, where each view of an array would update a count that threads share."""
    targets, boxes, sources, factors, coefficients, reach, extent, largest_norm, rhs, out = arguments
    work, sums, local, norms, picked = space
    width, features, zero = lanes(targets), boxes.shape[2], np.int64(0)
    for panel in range(len(norms) // width):
        _squared_norms(sources, panel, features, norms, panel * width)
    for panel in range(worker, len(targets), workers):
        box, cursor, chunks, scale = boxes[panel], zero, 0, coefficients[0]
        if not box_within_reach(box, extent, factors, reach):
            continue
        tested = reach[:0] if wholly_within_reach(box, extent, factors, reach) else reach
        expands = largest_norm > 0 and _expand(targets, panel, features, largest_norm, local)
        recentres = not expands and targets.shape[1] > features and _is_far(box)
        own, base, others = targets, panel * targets.shape[1] * width, sources
        if recentres:
            recentre(targets, panel, box, local, zero)
            own, base, others = local, zero, local[1:]
        while cursor < len(rhs):
            first = zero
            if cursor and not (recentres or len(tested)):  # The first chunk's list serves from any row on.
                first, count = cursor, min(CHUNK, int(len(rhs) - cursor))
                cursor += count
            else:
                count, cursor = pick_sources(sources, len(rhs), box, factors, tested, cursor, picked, zero)
            if count:
                if recentres:
                    recentre_picked(sources, picked, count, box, others)
                for spare in range(count, (count + 3) // 4 * 4):  # Entries are made four at a time.
                    picked[0, spare] = picked[1, spare] = 0
                here = others[first // width :]
                if expands:
                    radial_entries(local, zero, here, picked, count, factors[0], norms[first:], work)
                else:
                    scale = kernel_entries(own, base, here, picked, count, factors, coefficients, work)
                contract(work, picked, count, rhs[first:], sums)
                chunks += 1
            if chunks == FLUSH or (chunks and cursor >= len(rhs)):
                flush(sums, scale, out, panel * width)
                chunks = 0


@compiled()
def product_loop(worker: int, workers: int, arguments: tuple) -> None:
    """out += (K(targets, sources) @ rhs).T

    Targets whose squared norms are at most `largest_norm` take their distances from inner products.
    """
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    targets, boxes, sources, _, _, _, _, largest_norm, rhs, _ = arguments
    width, features = lanes(targets), boxes.shape[2]
    work, sums = scratch(targets, 3 * CHUNK * width), scratch(targets, rhs.shape[1] * width)
    sums[:] = 0
    local = scratch(targets, (CHUNK + 1) * features * width).reshape((CHUNK + 1, features, width))
    norms = scratch(targets, len(sources) * width * (largest_norm > 0))
    _sum_panels(worker, workers, arguments, (work, sums, local, norms, np.zeros((2, CHUNK), np.int64)))
