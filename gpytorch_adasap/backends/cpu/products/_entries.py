"""Kernel entries between one panel of targets and a chunk of sources. Every compiled loop starts here."""

from numpy import ndarray

from ....kernels._formula import DECAY, DOT, GAUSSIAN, MATERN12, MATERN32, MATERN52, POWER, RATIONAL
from ..vector._jit import helper, inlined
from ..vector._simd import Vector, element, filled, fma, lanes, load, maximum, minimum, sqrt, store
from ..vector._simd_functions import exp_negative
from ._shaped import apply_shaped

CHUNK = 64  # Sources whose kernel values share the first-level cache.


@inlined
def exponent_cap(like: ndarray) -> float:
    """The largest t at which exp(-t) is taken, in the dtype of `like`."""
    # Far below rounding, yet high enough to keep denormals out of the sums.
    return 45.0 if like.itemsize == 4 else 200.0


@inlined
def _matern(profile: int, distance: Vector, cap: float) -> Vector:
    r = minimum(distance, cap)
    decay = exp_negative(r)
    if profile == MATERN12:
        return decay
    if profile == MATERN32:
        return fma(r, decay, decay)
    return fma(fma(r, 1 / 3, 1.0), r, 1.0) * decay


@inlined
def profile_value(profile: int, separation: Vector, cap: float) -> Vector:
    """A stationary factor at a squared distance. `cap` bounds the exponent."""
    if profile == GAUSSIAN:
        return exp_negative(minimum(separation, cap))
    return _matern(profile, sqrt(separation), cap)


@inlined
def is_inner_product(profile: int) -> bool:
    return (profile == DOT) | (profile == POWER)


@inlined
def _squared_distances(
    targets: ndarray, base: int, sources: ndarray, picked: ndarray, j: int, factor: ndarray
) -> tuple[Vector, Vector, Vector, Vector]:
    """From one panel to four picked sources, from the j-th on."""
    p0, p1, p2, p3 = _four(picked, CHUNK + j)
    s0 = s1 = s2 = s3 = filled(targets, 0.0)
    for feature in range(factor[1], factor[2]):
        at = feature * lanes(targets)
        t = load(targets, base + at)
        d0, d1 = t - element(sources, p0 + at), t - element(sources, p1 + at)
        s0, s1 = fma(d0, d0, s0), fma(d1, d1, s1)
        d2, d3 = t - element(sources, p2 + at), t - element(sources, p3 + at)
        s2, s3 = fma(d2, d2, s2), fma(d3, d3, s3)
    return s0, s1, s2, s3


@inlined
def _inner_products(
    targets: ndarray, base: int, sources: ndarray, picked: ndarray, j: int, factor: ndarray, start: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """The same for inner products, each added to `start`."""
    p0, p1, p2, p3 = _four(picked, CHUNK + j)
    s0 = s1 = s2 = s3 = start
    for feature in range(factor[1], factor[2]):
        at = feature * lanes(targets)
        t = load(targets, base + at)
        s0, s1 = fma(t, element(sources, p0 + at), s0), fma(t, element(sources, p1 + at), s1)
        s2, s3 = fma(t, element(sources, p2 + at), s2), fma(t, element(sources, p3 + at), s3)
    return s0, s1, s2, s3


@inlined
def _four(array: ndarray, at: int) -> tuple[int, int, int, int]:
    return element(array, at), element(array, at + 1), element(array, at + 2), element(array, at + 3)


@inlined
def _store_four(out: ndarray, j: int, s0: Vector, s1: Vector, s2: Vector, s3: Vector) -> None:
    width = lanes(out)
    store(out, j * width, s0)
    store(out, (j + 1) * width, s1)
    store(out, (j + 2) * width, s2)
    store(out, (j + 3) * width, s3)


@helper
def separations(
    targets: ndarray, base: int, sources: ndarray, picked: ndarray, count: int, factor: ndarray, out: ndarray
) -> None:
    """Squared distances, or inner products, from one panel to the picked sources, four at a time.

    For `DECAY`, the distances are from the targets' mirror images.
    """
    for j in range(0, count, 4):
        if is_inner_product(factor[0]):
            s0, s1, s2, s3 = _inner_products(targets, base, sources, picked, j, factor, filled(targets, 0.0))
        elif factor[0] == DECAY:
            at, (p0, p1, p2, p3) = factor[1] * lanes(targets), _four(picked, CHUNK + j)
            t = load(targets, base + at)
            s0, s1 = t + element(sources, p0 + at), t + element(sources, p1 + at)
            s2, s3 = t + element(sources, p2 + at), t + element(sources, p3 + at)
            s0, s1, s2, s3 = s0 * s0, s1 * s1, s2 * s2, s3 * s3
        else:
            s0, s1, s2, s3 = _squared_distances(targets, base, sources, picked, j, factor)
        _store_four(out, j, s0, s1, s2, s3)


@helper
def radial_entries(
    targets: ndarray,
    base: int,
    sources: ndarray,
    picked: ndarray,
    count: int,
    factor: ndarray,
    norms: ndarray,
    out: ndarray,
) -> None:
    """The values of a Gaussian or Matérn factor. In one loop, the processor overlaps their two stages.

    Given the sources' squared `norms`, distances come from |a|² − 2 a·b + |b|², which is quicker but cancels.
    The panel then holds −2a, followed by |a|².
    """
    profile, cap = factor[0], exponent_cap(out)
    for j in range(0, count, 4):
        if len(norms):
            own = load(targets, base + factor[2] * lanes(targets))
            s0, s1, s2, s3 = _inner_products(targets, base, sources, picked, j, factor, own)
            r0, r1, r2, r3 = _four(picked, j)
            s0, s1 = s0 + element(norms, r0), s1 + element(norms, r1)
            s2, s3 = s2 + element(norms, r2), s3 + element(norms, r3)
            if profile != GAUSSIAN:
                s0, s1, s2, s3 = maximum(s0, 0.0), maximum(s1, 0.0), maximum(s2, 0.0), maximum(s3, 0.0)
        else:
            s0, s1, s2, s3 = _squared_distances(targets, base, sources, picked, j, factor)
        if profile == GAUSSIAN:
            s0, s1 = profile_value(GAUSSIAN, s0, cap), profile_value(GAUSSIAN, s1, cap)
            s2, s3 = profile_value(GAUSSIAN, s2, cap), profile_value(GAUSSIAN, s3, cap)
        else:
            s0, s1, s2, s3 = sqrt(s0), sqrt(s1), sqrt(s2), sqrt(s3)
        _store_four(out, j, s0, s1, s2, s3)
    if profile != GAUSSIAN:  # With the root too, one loop would be too long a chain to overlap.
        for at in range(0, count * lanes(out), 2 * lanes(out)):
            first, second = load(out, at), load(out, at + lanes(out))
            if profile == MATERN32:
                first, second = _matern(MATERN32, first, cap), _matern(MATERN32, second, cap)
            else:
                first, second = _matern(profile, first, cap), _matern(profile, second, cap)
            store(out, at, first)
            store(out, at + lanes(out), second)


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
        if factors[f, 0] <= MATERN52:
            radial_entries(targets, base, sources, picked, count, factors[f], work[:0], values)
        else:
            separations(targets, base, sources, picked, count, factors[f], values)
            if factors[f, 0] >= RATIONAL:
                shape = coefficients[factors[f, 4] : factors[f, 5]]
                apply_shaped(factors[f, 0], shape, count, values, exponent_cap(values))
        if not opens:
            multiply_entries(term, spare, count)
        if not single and (f + 1 == len(factors) or factors[f + 1, 3] != factors[f, 3]):
            for at in range(0, count * width, width):
                store(work, at, fma(load(term, at), coefficients[factors[f, 3]], load(work, at)))
    return coefficients[0] if single else 1.0
