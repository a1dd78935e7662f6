"""The Triton kernel for a product's gradient in its targets and in the coefficients."""

import triton
import triton.language as tl

from ._entries import (
    CATEGORY,
    DECAY,
    DOT,
    FIELDS,
    FIRST_FACTOR,
    GAUSSIAN,
    KINDS,
    LAST_FACTOR,
    MATERN12,
    MATERN32,
    MATERN52,
    MIXTURE,
    PROFILE,
    RATIONAL,
    SEVERAL,
    SHAPE,
    SHAPE_SIZE,
    START,
    STOP,
    TERM,
    TINY,
    TURN,
    angles,
    decay,
    factor_values,
    inner_products,
    offsets,
    power_law,
    profile_values,
    row_pointers,
    separations,
)

_SPAN = tl.constexpr(256)  # Sources that are summed in the working precision, before float64 takes over.


@triton.jit
def _add_rows(into: tl.tensor, tile: tl.tensor, is_wanted: tl.tensor) -> None:
    tl.atomic_add(into, tl.sum(tile, 0).to(tl.float64), is_wanted, sem="relaxed")


@triton.jit
def _slopes(
    KIND: tl.constexpr,
    separation: tl.tensor,
    weights: tl.tensor,
    shape: tl.tensor,
    parts: tl.tensor,
    into: tl.tensor,
    height: tl.tensor,
    is_wanted: tl.tensor,
) -> tl.tensor:
    """The factor's gradient in a target over its `offsets`. That in its shape is added `into` rows."""
    if KIND == GAUSSIAN:
        slope = -2 * decay(separation)
    elif KIND <= MATERN52:
        r = tl.sqrt(separation)
        slope = -decay(r)
        if KIND == MATERN12:
            slope /= tl.maximum(r, TINY)
        elif KIND != MATERN32:
            slope *= (1 + r) * tl.full((), 1 / 3, r.dtype)
    elif KIND == DOT:
        slope = tl.zeros_like(separation) + 1
    elif KIND == CATEGORY:
        slope = tl.zeros_like(separation)
        _add_rows(into, tl.where(separation > 0, weights, 0), is_wanted)
    elif KIND == MIXTURE:
        slope, r = tl.zeros_like(separation), tl.sqrt(separation)
        for part in range(parts):
            mass, rate = tl.load(shape + part), tl.load(shape + parts + part)
            frequency = tl.load(shape + 2 * parts + part)
            envelope, angle = decay(rate * separation), angles(r * frequency)
            even, odd = (
                envelope * tl.cos(angle),
                envelope * tl.sin(angle) * -mass * tl.full((), TURN, r.dtype),
            )
            _add_rows(into + part * height, weights * even, is_wanted)
            _add_rows(into + (parts + part) * height, weights * even * separation * -mass, is_wanted)
            _add_rows(into + (2 * parts + part) * height, weights * odd * r, is_wanted)
            slope += odd * frequency / tl.maximum(r, TINY) - 2 * rate * mass * even
    else:
        exponent = tl.load(shape)
        x, logarithm, value = power_law(KIND, separation, exponent)
        slope = value / (1 + x)
        if KIND == RATIONAL:
            _add_rows(into, weights * (slope * x - value * logarithm), is_wanted)
            slope *= -2
        elif KIND == DECAY:
            _add_rows(into, -weights * value * logarithm, is_wanted)
            _add_rows(into + height, weights, is_wanted)
            slope *= -exponent / tl.maximum(x, TINY)
        else:
            _add_rows(into, weights * value * logarithm, is_wanted)
            slope *= exponent
    return slope


@triton.jit(do_not_specialize=[0, *range(5, 13)])
def gradient(
    out: tl.tensor,
    targets: tl.tensor,
    sources: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    table: tl.tensor,
    coefficients: tl.tensor,
    features: tl.int32,
    outputs: tl.int32,
    height: tl.int64,
    length: tl.int64,
    share: tl.int64,
    width: tl.int32,
    PROFILES: tl.constexpr,
    ROWS: tl.constexpr,
    SOURCES: tl.constexpr,
) -> None:
    """Of sum(left * (K @ right)), on a grid of rows × groups of sources × factors.

    For each group, `out` has a row a feature and then a row a coefficient, with a column for each target.
    """
    top, group, number = tl.program_id(0).to(tl.int64) * ROWS, tl.program_id(1).to(tl.int64), tl.program_id(2)
    rows, factor = top + tl.arange(0, ROWS), table + number * FIELDS
    a = row_pointers(targets, features, top, ROWS)[None, :]
    lefts = row_pointers(left, width, top, ROWS)[None, :]
    into, is_wanted = out + group * outputs * height + rows, rows < height
    term, shape = tl.load(factor + TERM), tl.load(factor + SHAPE)
    for first in range(group * share, tl.minimum(length, (group + 1) * share), SOURCES):
        b = row_pointers(sources, features, first, SOURCES)[:, None]
        weights = inner_products(lefts, row_pointers(right, width, first, SOURCES)[:, None], 0, width)
        for other in range(tl.load(factor + FIRST_FACTOR), tl.load(factor + LAST_FACTOR) + 1):
            if other != number:
                weights *= factor_values(a, b, table + other * FIELDS, coefficients, PROFILES, SEVERAL)
        for kind in tl.static_range(KINDS):
            # This test is made when compiling, and the inner one when running.
            if PROFILES & (1 << kind):  # noqa: SIM102
                if tl.load(factor + PROFILE) == kind:
                    separation = separations(kind, a, b, factor, SEVERAL)
                    if number == tl.load(factor + FIRST_FACTOR):  # One factor answers for its term's scale.
                        values = profile_values(kind, separation, factor, coefficients)
                        _add_rows(into + (features + term) * height, weights * values, is_wanted)
                    scaled, parts = weights * tl.load(coefficients + term), tl.load(factor + SHAPE_SIZE) // 3
                    in_shape = into + (features + shape) * height
                    scaled *= _slopes(
                        kind, separation, scaled, coefficients + shape, parts, in_shape, height, is_wanted
                    )
                    for column in range(tl.load(factor + START), tl.load(factor + STOP)):
                        _add_rows(into + column * height, scaled * offsets(kind, a, b, column), is_wanted)


@triton.jit(do_not_specialize=[0, *range(5, 13)])
def lone_gradient(
    out: tl.tensor,
    targets: tl.tensor,
    sources: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    table: tl.tensor,
    coefficients: tl.tensor,
    features: tl.int32,
    outputs: tl.int32,
    height: tl.int64,
    length: tl.int64,
    share: tl.int64,
    width: tl.int32,
    PROFILES: tl.constexpr,
    WIDTH: tl.constexpr,
    OUTPUTS: tl.constexpr,
    ROWS: tl.constexpr,
    SOURCES: tl.constexpr,
) -> None:
    """The same for one Gaussian or Matérn factor of `WIDTH` features, with no float64 in its inner loop."""
    top, group = tl.program_id(0).to(tl.int64) * ROWS, tl.program_id(1).to(tl.int64)
    rows, columns = top + tl.arange(0, ROWS), tl.arange(0, OUTPUTS)[:, None]
    a = row_pointers(targets, features, top, ROWS)[None, :]
    lefts = row_pointers(left, width, top, ROWS)[None, :]
    into, is_wanted = out + group * outputs * height + rows, rows < height
    stop = tl.minimum(length, (group + 1) * share)
    for span in range(group * share, stop, _SPAN):
        in_points = tl.zeros((OUTPUTS, ROWS), targets.dtype.element_ty)
        in_scale = tl.zeros((SOURCES, ROWS), targets.dtype.element_ty)
        for first in range(span, tl.minimum(stop, span + _SPAN), SOURCES):
            b = row_pointers(sources, features, first, SOURCES)[:, None]
            weights = inner_products(lefts, row_pointers(right, width, first, SOURCES)[:, None], 0, width)
            for kind in tl.static_range(KINDS):
                if 1 << kind == PROFILES:
                    separation = separations(kind, a, b, table, WIDTH)
                    in_scale += weights * profile_values(kind, separation, table, coefficients)
                    weights *= _slopes(kind, separation, weights, coefficients, 0, into, height, is_wanted)
                    for column in tl.static_range(WIDTH):
                        own = tl.sum(weights * offsets(kind, a, b, column), 0)
                        in_points = tl.where(columns == column, in_points + own[None, :], in_points)
        _add_rows(into + WIDTH * height, in_scale, is_wanted)
        in_points *= tl.load(coefficients)
        is_kept = is_wanted[None, :] & (columns < WIDTH)
        tl.atomic_add(into[None, :] + columns * height, in_points.to(tl.float64), is_kept, sem="relaxed")
