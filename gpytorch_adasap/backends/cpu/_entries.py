"""Kernel entries between one panel of targets and a chunk of sources. Every compiled loop starts here."""

from numpy import ndarray

from ...kernels._formula import DECAY, DOT, GAUSSIAN, MATERN12, MATERN32, POWER, RATIONAL
from ._jit import helper, inlined
from ._shaped import apply_shaped
from ._simd import Vector, element, filled, fma, lanes, load, minimum, sqrt, store
from ._simd_functions import exp_negative

CHUNK = 64  # Sources whose kernel values share the first-level cache.


@inlined
def exponent_cap(like: ndarray) -> float:
    """The largest t at which exp(-t) is taken, in the dtype of `like`."""
    # Far below rounding, yet high enough to keep denormals out of the sums.
    return 45.0 if like.itemsize == 4 else 200.0


@inlined
def profile_value(profile: int, separation: Vector, cap: float) -> Vector:
    """A stationary factor at a squared distance. `cap` bounds the exponent."""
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
def is_inner_product(profile: int) -> bool:
    return (profile == DOT) | (profile == POWER)


@helper
def separations(
    targets: ndarray, base: int, sources: ndarray, picked: ndarray, count: int, factor: ndarray, out: ndarray
) -> None:
    """Squared distances, or inner products, from one panel to the picked sources, four at a time.

    For `DECAY`, the distances are from the targets' mirror images.
    """
    width = lanes(targets)
    for j in range(0, count, 4):
        p0, p1, p2, p3 = picked[1, j], picked[1, j + 1], picked[1, j + 2], picked[1, j + 3]
        s0 = s1 = s2 = s3 = filled(targets, 0.0)
        if is_inner_product(factor[0]):
            for at in range(factor[1] * width, factor[2] * width, width):
                t = load(targets, base + at)
                s0, s1 = fma(t, element(sources, p0 + at), s0), fma(t, element(sources, p1 + at), s1)
                s2, s3 = fma(t, element(sources, p2 + at), s2), fma(t, element(sources, p3 + at), s3)
        elif factor[0] == DECAY:
            at = factor[1] * width
            t = load(targets, base + at)
            s0, s1 = t + element(sources, p0 + at), t + element(sources, p1 + at)
            s2, s3 = t + element(sources, p2 + at), t + element(sources, p3 + at)
            s0, s1, s2, s3 = s0 * s0, s1 * s1, s2 * s2, s3 * s3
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
def _apply_profile(factor: ndarray, coefficients: ndarray, count: int, values: ndarray) -> None:
    """Turn separations into a factor's values, in place."""
    profile, width, cap = factor[0], lanes(values), exponent_cap(values)
    if profile >= RATIONAL:
        apply_shaped(profile, coefficients[factor[4] : factor[5]], count, values, cap)
    elif profile != DOT:
        for at in range(0, count * width, 2 * width):  # Two at once, as one is a long chain of operations.
            first, second = load(values, at), load(values, at + width)
            if profile == GAUSSIAN:
                first, second = profile_value(GAUSSIAN, first, cap), profile_value(GAUSSIAN, second, cap)
            else:
                first, second = profile_value(profile, first, cap), profile_value(profile, second, cap)
            store(values, at, first)
            store(values, at + width, second)


@helper
def multiply_entries(values: ndarray, other: ndarray, count: int) -> None:
    width = lanes(values)
    for j in range(count):
        store(values, j * width, load(values, j * width) * load(other, j * width))


@helper
def kernel_entries(
    targets: ndarray,
    base: int,
    sources: ndarray,
    picked: ndarray,
    count: int,
    factors: ndarray,
    coefficients: ndarray,
    work: ndarray,
) -> float:
    """Leave kernel values at the start of `work`, and return the scale that they still lack."""
    width = lanes(targets)
    size = CHUNK * width
    single = factors[-1, 3] == 0
    term, spare = (work if single else work[size:]), work[2 * size :]
    if not single:
        work[: count * width] = 0
    for f in range(len(factors)):
        opens = f == 0 or factors[f - 1, 3] != factors[f, 3]
        values = term if opens else spare
        separations(targets, base, sources, picked, count, factors[f], values)
        _apply_profile(factors[f], coefficients, count, values)
        if not opens:
            multiply_entries(term, spare, count)
        if not single and (f + 1 == len(factors) or factors[f + 1, 3] != factors[f, 3]):
            for at in range(0, count * width, width):
                store(work, at, fma(load(term, at), coefficients[factors[f, 3]], load(work, at)))
    return coefficients[0] if single else 1.0
