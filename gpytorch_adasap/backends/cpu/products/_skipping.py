"""Finds the sources that matter to a panel of targets, from bounding boxes and each factor's reach."""

from numpy import ndarray

from ..vector._jit import helper, inlined
from ..vector._simd import at_most, filled, fma, lanes, load, lowest_bit, maximum, minimum
from ._entries import CHUNK


@inlined
def _within_reach(sources: ndarray, panel: int, box: ndarray, factors: ndarray, reach: ndarray) -> int:
    """A bit for each source of a panel that some term does not prove negligible anywhere in the box."""
    width, features = lanes(sources), sources.shape[1]
    near, term = 0, -1
    for f in range(len(factors)):
        squared = filled(sources, 0.0)
        for feature in range(factors[f, 1], factors[f, 2]):
            s = load(sources, (panel * features + feature) * width)
            gap = s - maximum(minimum(s, box[1, feature]), box[0, feature])
            squared = fma(gap, gap, squared)
        term &= at_most(squared, reach[f])
        if f + 1 == len(factors) or factors[f + 1, 3] != factors[f, 3]:
            near, term = near | term, -1
    return near


@inlined
def box_within_reach(box: ndarray, other: ndarray, factors: ndarray, reach: ndarray) -> bool:
    """The same test for a whole box of sources, which rules out most panels at a fraction of the cost."""
    near = True
    for f in range(len(reach)):
        squared = 0.0
        for feature in range(factors[f, 1], factors[f, 2]):
            squared += max(0.0, box[0, feature] - other[1, feature], other[0, feature] - box[1, feature]) ** 2
        near &= not squared > reach[f]
        if f + 1 < len(reach) and factors[f + 1, 3] != factors[f, 3]:
            if near:
                break
            near = True
    return near


@inlined
def wholly_within_reach(box: ndarray, other: ndarray, factors: ndarray, reach: ndarray) -> bool:
    """Whether the furthest corners of two boxes are within every reach, so that no source needs a test."""
    for f in range(len(reach)):
        squared = 0.0
        for feature in range(factors[f, 1], factors[f, 2]):
            squared += max(box[1, feature] - other[0, feature], other[1, feature] - box[0, feature]) ** 2
        if squared > reach[f]:
            return False
    return True


@helper
def pick_sources(
    sources: ndarray,
    total: int,
    box: ndarray,
    factors: ndarray,
    reach: ndarray,
    cursor: int,
    picked: ndarray,
    count: int,
) -> tuple[int, int]:
    """Fill up a chunk of `count` sources with the next that matter. Returns the new count and cursor."""
    width, features = lanes(sources), sources.shape[1]
    whole = (2 << (width - 1)) - 1  # A bit for every lane.
    while cursor < total and count < CHUNK:
        panel = cursor // width
        first = panel * width
        near = _within_reach(sources, panel, box, factors, reach) if len(reach) else -1
        near &= -1 << (cursor - first)
        cursor = first + width
        if near & whole == whole and cursor <= total and count + width <= CHUNK:
            rows, offsets = picked[0, count:], picked[1, count:]
            for lane in range(width):
                rows[lane] = first + lane
            for lane in range(width):
                offsets[lane] = first * features + lane
            count += width
            continue
        while near != 0:
            lane = lowest_bit(near)
            if lane >= width or first + lane >= total:
                break
            if count == CHUNK:
                cursor = first + lane
                break
            picked[0, count], picked[1, count] = first + lane, first * features + lane
            count += 1
            near ^= 1 << lane
    return count, cursor
