"""The compiled gradient of a kernel product, in the targets and in the coefficients."""

import numpy as np
from numpy import ndarray

from ....kernels._formula import DECAY, DOT, GAUSSIAN, MATERN12, MATERN32, RATIONAL
from ..vector._jit import compiled, helper, inlined, scratch
from ..vector._simd import Vector, element, filled, fma, lanes, load, maximum, minimum, sqrt, store
from ..vector._simd_functions import exp_negative
from ..vector._threads import ALL_WORKERS, addresses, run_workers
from ._entries import CHUNK, exponent_cap, is_inner_product, multiply_entries, profile_value, separations
from ._shaped import apply_shaped, shaped_gradient
from ._skipping import pick_sources
from ._sums import FLUSH, flush


@inlined
def _slope(profile: int, separation: Vector, cap: float) -> Vector:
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
    # The slope multiplies the source, the target plus the source, or the target less the source.
    own = 0.0 if is_inner_product(factor[0]) else -1.0 if factor[0] == DECAY else 1.0
    for at in range(factor[1] * width, factor[2] * width, width):
        total = filled(targets, 0.0)
        t = load(targets, base + at) * own
        for j in range(count):
            total = fma(
                load(weights, j * width), t - element(sources, element(picked, CHUNK + j) + at), total
            )
        store(sums, at, fma(total, scale if own > 0 else -scale, load(sums, at)))


@compiled()
def gradient_loop(worker: int, workers: int, arguments: tuple) -> None:
    """The gradient of sum(left * (K @ right)) in each target: a row a feature, then a row a coefficient."""
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    targets, boxes, sources, factors, coefficients, reach, lefts, right, out = arguments
    width, features, cap = lanes(targets), targets.shape[1], exponent_cap(targets)
    size = CHUNK * width
    work = scratch(targets, (2 * len(factors) + 2) * size)
    spare = work[(2 * len(factors) + 1) * size :]
    sums = scratch(targets, len(out) * width)
    sums[:] = 0
    picked = np.zeros((2, CHUNK), np.int64)
    for panel in range(worker, len(targets), workers):
        base, cursor, chunks = panel * features * width, 0, 0
        while cursor < len(right):
            count, cursor = pick_sources(sources, len(right), boxes[panel], factors, reach, cursor, picked, 0)
            _cotangents(lefts[panel], picked, count, right, work)
            for f in range(len(factors)):
                values, slopes = work[(2 * f + 1) * size :], work[(2 * f + 2) * size :]
                separations(targets, base, sources, picked, count, factors[f], values)
                for at in range(0, count * width, width):
                    weight, separation = load(work, at), load(values, at)
                    if factors[f, 0] < DOT:
                        weight = weight * _slope(factors[f, 0], separation, cap)
                        store(values, at, profile_value(factors[f, 0], separation, cap))
                    store(slopes, at, weight)
                if factors[f, 0] >= RATIONAL:
                    apply_shaped(
                        factors[f, 0], coefficients[factors[f, 4] : factors[f, 5]], count, values, cap
                    )
            for f in range(len(factors)):
                term, slopes = factors[f, 3], work[(2 * f + 2) * size :]
                for other in range(len(factors)):
                    if other != f and factors[other, 3] == term:
                        multiply_entries(slopes, work[(2 * other + 1) * size :], count)
                if factors[f, 0] >= RATIONAL:
                    separations(targets, base, sources, picked, count, factors[f], spare)
                    shape, into = (
                        coefficients[factors[f, 4] : factors[f, 5]],
                        sums[(features + factors[f, 4]) * width :],
                    )
                    shaped_gradient(factors[f, 0], shape, count, spare, slopes, coefficients[term], into, cap)
                _pull_back(
                    targets, base, sources, picked, count, factors[f], slopes, coefficients[term], sums
                )
            for term in range(factors[-1, 3] + 1):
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
