"""The compiled kernel products of the CPU back end.

A loop holds one panel of targets in SIMD lanes and streams the sources past it.
Each row of `factors` is (profile, first feature, end feature, term).
A call handles every `workers`-th panel, so that threads share the work evenly when most is skipped.
"""

from typing import Any

import numba
import numpy as np
from numpy import ndarray

from ._jit import compiled, helper, inlined, scratch
from ._layout import DOT, GAUSSIAN, MATERN12, MATERN32
from ._simd import (
    at_most,
    element,
    exp_negative,
    filled,
    fma,
    lanes,
    load,
    lowest_bit,
    maximum,
    minimum,
    sqrt,
    store,
)

CHUNK = 64  # Sources whose kernel values share the first-level cache.
FLUSH = 16  # Chunks summed in the working precision before they join the float64 total.


@inlined
def _exponent_cap(like: ndarray) -> float:
    # Far below rounding, yet high enough to keep denormals out of the sums.
    return 45.0 if like.itemsize == 4 else 200.0


@inlined
def _profile(profile: int, separation: Any, cap: float) -> Any:
    if profile == GAUSSIAN:
        return exp_negative(minimum(separation, cap))
    r = minimum(sqrt(separation), cap)
    decay = exp_negative(r)
    if profile == MATERN12:
        return decay
    if profile == MATERN32:
        return fma(r, decay, decay)
    return fma(fma(r, 1 / 3, 1.0), r, 1.0) * decay


@inlined
def _slope(profile: int, separation: Any, cap: float) -> Any:
    """The factor's gradient in a target, over the target's offset from the source."""
    if profile == GAUSSIAN:
        return exp_negative(minimum(separation, cap)) * -2.0
    r = minimum(sqrt(separation), cap)
    decay = exp_negative(r) * -1.0
    if profile == MATERN12:
        return decay / maximum(r, 1e-15)
    if profile == MATERN32:
        return decay
    return fma(r, 1 / 3, 1 / 3) * decay


@helper
def _separations(
    targets: ndarray, base: int, sources: ndarray, picked: ndarray, count: int, factor: ndarray, out: ndarray
) -> None:
    """Squared distances, or inner products, from one panel to the picked sources, four at a time."""
    width = lanes(targets)
    for j in range(0, count, 4):
        p0, p1, p2, p3 = picked[1, j], picked[1, j + 1], picked[1, j + 2], picked[1, j + 3]
        s0 = s1 = s2 = s3 = filled(targets, 0.0)
        if factor[0] == DOT:
            for at in range(factor[1] * width, factor[2] * width, width):
                t = load(targets, base + at)
                s0, s1 = fma(t, element(sources, p0 + at), s0), fma(t, element(sources, p1 + at), s1)
                s2, s3 = fma(t, element(sources, p2 + at), s2), fma(t, element(sources, p3 + at), s3)
        else:
            for feature in range(factor[1], factor[2]):
                at = feature * width
                t = load(targets, base + at)
                d0, d1 = t - element(sources, p0 + at), t - element(sources, p1 + at)
                s0, s1 = fma(d0, d0, s0), fma(d1, d1, s1)
                d2, d3 = t - element(sources, p2 + at), t - element(sources, p3 + at)
                s2, s3 = fma(d2, d2, s2), fma(d3, d3, s3)
        store(out, j * width, s0)
        store(out, (j + 1) * width, s1)
        store(out, (j + 2) * width, s2)
        store(out, (j + 3) * width, s3)


@helper
def _apply_profile(profile: int, count: int, values: ndarray) -> None:
    if profile != DOT:
        width, cap = lanes(values), _exponent_cap(values)
        for at in range(0, count * width, 2 * width):  # Two at once, as one is a long chain of operations.
            first, second = load(values, at), load(values, at + width)
            if profile == GAUSSIAN:
                first, second = _profile(GAUSSIAN, first, cap), _profile(GAUSSIAN, second, cap)
            else:
                first, second = _profile(profile, first, cap), _profile(profile, second, cap)
            store(values, at, first)
            store(values, at + width, second)


@helper
def _multiply(values: ndarray, other: ndarray, count: int) -> None:
    width = lanes(values)
    for j in range(count):
        store(values, j * width, load(values, j * width) * load(other, j * width))


@helper
def _entries(
    targets: ndarray,
    base: int,
    sources: ndarray,
    picked: ndarray,
    count: int,
    factors: ndarray,
    scales: ndarray,
    work: ndarray,
) -> float:
    """Leave kernel values at the start of `work`, and return the scale that they still lack."""
    width = lanes(targets)
    size = CHUNK * width
    single = len(scales) == 1
    term, spare = (work if single else work[size:]), work[2 * size :]
    if not single:
        work[: count * width] = 0
    for f in range(len(factors)):
        opens = f == 0 or factors[f - 1, 3] != factors[f, 3]
        values = term if opens else spare
        _separations(targets, base, sources, picked, count, factors[f], values)
        _apply_profile(factors[f, 0], count, values)
        if not opens:
            _multiply(term, spare, count)
        if not single and (f + 1 == len(factors) or factors[f + 1, 3] != factors[f, 3]):
            for at in range(0, count * width, width):
                store(work, at, fma(load(term, at), scales[factors[f, 3]], load(work, at)))
    return scales[0] if single else 1.0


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
def _box_within_reach(box: ndarray, other: ndarray, factors: ndarray, reach: ndarray) -> bool:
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


@helper
def _pick(
    sources: ndarray, total: int, box: ndarray, factors: ndarray, reach: ndarray, cursor: int, picked: ndarray
) -> tuple[int, int]:
    """List the next chunk of sources that matter, as rows and as offsets. Returns count and cursor."""
    width, features = lanes(sources), sources.shape[1]
    count = 0
    while cursor < total and count < CHUNK:
        panel = cursor // width
        first = panel * width
        near = _within_reach(sources, panel, box, factors, reach) if len(reach) else -1
        near &= -1 << (cursor - first)
        cursor = first + width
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


@helper
def _recentre(panels: ndarray, panel: int, box: ndarray, out: ndarray, slot: int) -> None:
    """Write a panel's offsets from the middle of the box, which keep more digits than its coordinates."""
    width, features = lanes(panels), box.shape[1]
    for feature in range(features):
        at = (2 * panel * features + feature) * width
        offset = load(panels, at) - (box[0, feature] + box[1, feature]) / 2
        store(out, (slot * features + feature) * width, offset + load(panels, at + features * width))


@helper
def _recentre_picked(sources: ndarray, picked: ndarray, count: int, box: ndarray, out: ndarray) -> None:
    """Recentre each panel that holds a picked source, and point the offsets into `out`."""
    width, last, slot = lanes(sources), -1, -1
    for j in range(count):
        row = element(picked, j)
        if row // width != last:
            last, slot = row // width, slot + 1
            _recentre(sources, last, box, out, slot)
        picked[1, j] = slot * box.shape[1] * width + row % width


@helper
def contract(values: ndarray, picked: ndarray, count: int, rhs: ndarray, sums: ndarray) -> None:
    """sums += values @ rhs[picked], four columns at a time."""
    width, columns = lanes(values), rhs.shape[1]
    zero = filled(values, 0.0)
    for c in range(0, columns - 3, 4):
        s0 = s1 = s2 = s3 = zero
        for j in range(count):
            v, at = load(values, j * width), element(picked, j) * columns + c
            s0, s1 = fma(v, element(rhs, at), s0), fma(v, element(rhs, at + 1), s1)
            s2, s3 = fma(v, element(rhs, at + 2), s2), fma(v, element(rhs, at + 3), s3)
        store(sums, c * width, load(sums, c * width) + s0)
        store(sums, (c + 1) * width, load(sums, (c + 1) * width) + s1)
        store(sums, (c + 2) * width, load(sums, (c + 2) * width) + s2)
        store(sums, (c + 3) * width, load(sums, (c + 3) * width) + s3)
    for c in range(columns - columns % 4, columns):
        s0 = zero
        for j in range(count):
            s0 = fma(load(values, j * width), element(rhs, element(picked, j) * columns + c), s0)
        store(sums, c * width, load(sums, c * width) + s0)


@helper
def flush(sums: ndarray, scale: float, out: ndarray, first: int) -> None:
    width = lanes(sums)
    valid = min(width, out.shape[1] - first)
    for row in range(out.shape[0]):
        into, part = out[row, first : first + valid], sums[row * width : row * width + valid]
        for lane in range(valid):
            into[lane] += scale * part[lane]
        store(sums, row * width, filled(sums, 0.0))


@compiled()
def product(worker: int, workers: int, arguments: tuple) -> None:
    """out += (K(targets, sources) @ rhs).T"""
    targets, boxes, sources, factors, scales, reach, extent, rhs, out = arguments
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
        if not _box_within_reach(boxes[panel], extent, factors, reach):
            continue
        if recentres:
            _recentre(targets, panel, boxes[panel], near_targets, 0)
        while cursor < len(rhs):
            count, cursor = _pick(sources, len(rhs), boxes[panel], factors, reach, cursor, picked)
            if count:
                if recentres:
                    _recentre_picked(sources, picked, count, boxes[panel], near_sources)
                scale = _entries(near_targets, base, near_sources, picked, count, factors, scales, work)
                contract(work, picked, count, rhs, sums)
                chunks += 1
            if chunks == FLUSH or (chunks and cursor >= len(rhs)):
                flush(sums, scale, out, panel * width)
                chunks = 0


@helper
def write_entries(
    targets: ndarray,
    panel: int,
    sources: ndarray,
    total: int,
    factors: ndarray,
    scales: ndarray,
    work: ndarray,
    picked: ndarray,
    out: ndarray,
    stride: int,
) -> None:
    """Write the kernel between a panel and each of the first `total` sources, `stride` entries apart."""
    width, features = lanes(targets), targets.shape[1]
    for first in range(0, total, CHUNK):
        count = min(CHUNK, total - first)
        for j in range(count):
            picked[1, j] = (first + j) // width * features * width + (first + j) % width
        scale = _entries(targets, panel * features * width, sources, picked, count, factors, scales, work)
        for j in range(count):
            store(out, (first + j) * stride, load(work, j * width) * scale)


@compiled()
def block(worker: int, workers: int, arguments: tuple) -> None:
    """out = K(sources, targets), flat and with rows padded to whole panels."""
    targets, sources, factors, scales, out = arguments
    width = lanes(targets)
    work, picked = scratch(targets, 3 * CHUNK * width), np.zeros((2, CHUNK), np.int64)
    stride = len(targets) * width
    for panel in range(worker, len(targets), workers):
        into = out[panel * width :]
        write_entries(
            targets, panel, sources, len(out) // stride, factors, scales, work, picked, into, stride
        )


@helper
def _cotangents(left: ndarray, picked: ndarray, count: int, right: ndarray, out: ndarray) -> None:
    """out = right[picked] @ left, four sources at a time."""
    width, columns = lanes(left), right.shape[1]
    for j in range(0, count, 4):
        p0, p1 = picked[0, j] * columns, picked[0, j + 1] * columns
        p2, p3 = picked[0, j + 2] * columns, picked[0, j + 3] * columns
        s0 = s1 = s2 = s3 = filled(left, 0.0)
        for c in range(columns):
            v = load(left, c * width)
            s0, s1 = fma(v, element(right, p0 + c), s0), fma(v, element(right, p1 + c), s1)
            s2, s3 = fma(v, element(right, p2 + c), s2), fma(v, element(right, p3 + c), s3)
        store(out, j * width, s0)
        store(out, (j + 1) * width, s1)
        store(out, (j + 2) * width, s2)
        store(out, (j + 3) * width, s3)


@helper
def _pull_back(
    targets: ndarray,
    base: int,
    sources: ndarray,
    picked: ndarray,
    count: int,
    factor: ndarray,
    weights: ndarray,
    scale: float,
    sums: ndarray,
) -> None:
    """Add one factor's share of the gradient in each of its features."""
    width = lanes(targets)
    for at in range(factor[1] * width, factor[2] * width, width):
        total = filled(targets, 0.0)
        t = total if factor[0] == DOT else load(targets, base + at)
        for j in range(count):
            total = fma(
                load(weights, j * width), t - element(sources, element(picked, CHUNK + j) + at), total
            )
        store(sums, at, fma(total, -scale if factor[0] == DOT else scale, load(sums, at)))


@compiled()
def gradient(worker: int, workers: int, arguments: tuple) -> None:
    """The gradient of sum(left * (K @ right)) in each target: a row a feature, then a row a scale."""
    targets, boxes, sources, factors, scales, reach, lefts, right, out = arguments
    width, features, cap = lanes(targets), targets.shape[1], _exponent_cap(targets)
    size = CHUNK * width
    work = scratch(targets, (2 * len(factors) + 1) * size)
    sums = scratch(targets, len(out) * width)
    sums[:] = 0
    picked = np.zeros((2, CHUNK), np.int64)
    for panel in range(worker, len(targets), workers):
        base, cursor, chunks = panel * features * width, 0, 0
        while cursor < len(right):
            count, cursor = _pick(sources, len(right), boxes[panel], factors, reach, cursor, picked)
            _cotangents(lefts[panel], picked, count, right, work)
            for f in range(len(factors)):
                values, slopes = work[(2 * f + 1) * size :], work[(2 * f + 2) * size :]
                _separations(targets, base, sources, picked, count, factors[f], values)
                for at in range(0, count * width, width):
                    weight, separation = load(work, at), load(values, at)
                    if factors[f, 0] != DOT:
                        weight = weight * _slope(factors[f, 0], separation, cap)
                        store(values, at, _profile(factors[f, 0], separation, cap))
                    store(slopes, at, weight)
            for f in range(len(factors)):
                term, slopes = factors[f, 3], work[(2 * f + 2) * size :]
                for other in range(len(factors)):
                    if other != f and factors[other, 3] == term:
                        _multiply(slopes, work[(2 * other + 1) * size :], count)
                _pull_back(targets, base, sources, picked, count, factors[f], slopes, scales[term], sums)
            for term in range(len(scales)):
                total = load(sums, (features + term) * width)
                for at in range(0, count * width, width):
                    value = load(work, at)
                    for f in range(len(factors)):
                        if factors[f, 3] == term:
                            value = value * load(work, (2 * f + 1) * size + at)
                    total = total + value
                store(sums, (features + term) * width, total)
            chunks += 1
            if chunks == FLUSH or cursor >= len(right):
                flush(sums, 1.0, out, panel * width)
                chunks = 0


# numba caches no closures, and its parallel loops take no tuples of arrays: one wrapper for each loop.
@compiled(parallel=True)
def threaded_product(
    workers: int, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any, i: Any
) -> None:
    for worker in numba.prange(workers):
        product(np.int64(worker), workers, (a, b, c, d, e, f, g, h, i))


@compiled(parallel=True)
def threaded_block(workers: int, a: Any, b: Any, c: Any, d: Any, e: Any) -> None:
    for worker in numba.prange(workers):
        block(np.int64(worker), workers, (a, b, c, d, e))


@compiled(parallel=True)
def threaded_gradient(
    workers: int, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any, i: Any
) -> None:
    for worker in numba.prange(workers):
        gradient(np.int64(worker), workers, (a, b, c, d, e, f, g, h, i))
