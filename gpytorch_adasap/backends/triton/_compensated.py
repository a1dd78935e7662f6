"""A product to about twelve digits in float32 arithmetic, for cards on which float64 is slow.

Each number is a *pair*: a float32 value, and a far smaller one that makes up for its rounding. A table has
the two in neighbouring columns. The compiler must not fuse operations, which would lose those small parts.
"""

import math

import numpy as np
import triton
import triton.language as tl

from ._entries import (
    FIELDS,
    GAUSSIAN,
    LAST_FACTOR,
    MATERN32,
    MATERN52,
    PANEL,
    PROFILE,
    START,
    STOP,
    TERM,
    row_pointers,
)


def _constant(value: float) -> tuple[tl.constexpr, tl.constexpr]:
    high = float(np.float32(value))
    return tl.constexpr(high), tl.constexpr(value - high)


_LN2, _LN2_LOW = _constant(math.log(2))
_THIRD, _THIRD_LOW = _constant(1 / 3)
_120TH, _120TH_LOW = _constant(1 / 120)
_LOG2_E = tl.constexpr(1 / math.log(2))
_ROUNDER = tl.constexpr(1.5 * 2**23)  # Adding it rounds to a whole number, which the last bits then hold.
_FAR = tl.constexpr(60.0)  # An exponent at which every profile has vanished.
_SPAN = tl.constexpr(1024)  # Sources that are summed in a pair, before float64 takes over.


@triton.jit
def _sum(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """Exactly, as a pair."""
    total = a + b
    of_b = total - a
    return total, (a - (total - of_b)) + (b - of_b)


@triton.jit
def _plus(a: tl.tensor, a_low: tl.tensor, b: tl.tensor, b_low: tl.tensor) -> tl.tensor:
    total, lost = _sum(a, b)
    return total, lost + (a_low + b_low)


@triton.jit
def _times(a: tl.tensor, a_low: tl.tensor, b: tl.tensor, b_low: tl.tensor) -> tl.tensor:
    product = a * b
    zero = tl.zeros_like(product)
    # Older versions of `fma` need one shape.
    a, a_low, b, b_low = a - zero, a_low - zero, b - zero, b_low - zero
    return product, tl.fma(a, b_low, tl.fma(a_low, b, tl.fma(a, b, -product)))


@triton.jit
def _times_constant(a: tl.tensor, a_low: tl.tensor, HIGH: tl.constexpr, LOW: tl.constexpr) -> tl.tensor:
    return _times(a, a_low, tl.full(a.shape, HIGH, tl.float32), tl.full(a.shape, LOW, tl.float32))


@triton.jit
def _horner(
    value: tl.tensor, low: tl.tensor, t: tl.tensor, t_low: tl.tensor, TERM: tl.constexpr
) -> tl.tensor:
    """value · t + `TERM`, which is the larger part."""
    product, low = _times(value, low, t, t_low)
    total = product + TERM
    return total, low + (product - (total - TERM))


@triton.jit
def _decay(x: tl.tensor, x_low: tl.tensor) -> tl.tensor:
    """exp(−x), as a power of two times Taylor's series for what remains. Its leading terms are whole."""
    rounded = x * _LOG2_E + _ROUNDER
    halvings = rounded - _ROUNDER
    t, t_low = _times_constant(halvings, tl.zeros_like(x), _LN2, _LN2_LOW)
    t, t_low = _plus(t, t_low, -x, -x_low)
    t, t_low = _sum(t, t_low)
    tail = 1 / 6 + t * (1 / 42 + t * (1 / 336 + t * (1 / 3024 + t * (1 / 30240 + t * (1 / 332640)))))
    value, low = _horner(tail, tl.zeros_like(x), t, t_low, 1.0)
    value, low = _horner(value, low, t, t_low, 5.0)
    value, low = _horner(value, low, t, t_low, 20.0)
    value, low = _horner(value, low, t, t_low, 60.0)
    value, low = _horner(value, low, t, t_low, 120.0)
    value, low = _horner(value, low, t, t_low, 120.0)
    value, low = _times_constant(value, low, _120TH, _120TH_LOW)
    power = ((127 - (rounded.to(tl.int32, bitcast=True) & 127)) << 23).to(tl.float32, bitcast=True)
    return value * power, low * power


@triton.jit
def _squared_distances(a: tl.tensor, b: tl.tensor, factor: tl.tensor, limit: tl.tensor) -> tl.tensor:
    total = tl.zeros(a.shape, tl.float32)
    low = tl.zeros(a.shape, tl.float32)
    for column in range(tl.load(factor + START), tl.load(factor + STOP)):
        u, v = a + 2 * column * PANEL, b + 2 * column * PANEL
        gap, gap_low = _plus(tl.load(u), tl.load(u + PANEL), -tl.load(v), -tl.load(v + PANEL))
        square = gap * gap
        square_low = tl.fma(gap_low, gap + gap + gap_low, tl.fma(gap, gap, -square))
        total, low = _plus(total, low, square, square_low)
    is_far = total > limit
    return _sum(tl.where(is_far, limit, total), tl.where(is_far, 0.0, low))


@triton.jit
def _factor_values(a: tl.tensor, b: tl.tensor, factor: tl.tensor) -> tl.tensor:
    kind = tl.load(factor + PROFILE)
    square, square_low = _squared_distances(a, b, factor, tl.where(kind == GAUSSIAN, _FAR, _FAR * _FAR))
    x, x_low = square, square_low
    if kind != GAUSSIAN:  # One step of Newton's corrects the root.
        x = tl.sqrt(tl.where(square < 0, 0.0, square))
        x_low = (tl.fma(-x, x, square) + square_low) / (x + x + 1e-18)
    value, low = _decay(x, x_low)
    if kind >= MATERN32:
        rise, rise_low = _plus(x, x_low, 1.0, 0.0)
        if kind == MATERN52:
            third, third_low = _times_constant(square, square_low, _THIRD, _THIRD_LOW)
            rise, rise_low = _plus(rise, rise_low, third, third_low)
        value, low = _times(value, low, rise, rise_low)
    return value, low


@triton.jit
def _entries(
    a: tl.tensor, b: tl.tensor, table: tl.tensor, factors: tl.tensor, scales: tl.tensor
) -> tl.tensor:
    total = tl.zeros(a.shape, tl.float32)
    low, term, term_low = total, total + 1, total
    for number in range(factors):
        factor = table + number * FIELDS
        value, value_low = _factor_values(a, b, factor)
        term, term_low = _times(term, term_low, value, value_low)
        if number == tl.load(factor + LAST_FACTOR):
            scale = scales + 2 * tl.load(factor + TERM)
            term, term_low = _times(term, term_low, tl.load(scale), tl.load(scale + 1))
            total, low = _plus(total, low, term, term_low)
            term, term_low = tl.zeros_like(total) + 1, tl.zeros_like(total)
    return total, low


@triton.jit(do_not_specialize=[0, *range(3, 12)])
def compensated_product(
    out: tl.tensor,
    targets: tl.tensor,
    sources: tl.tensor,
    table: tl.tensor,
    coefficients: tl.tensor,
    factors: tl.int32,
    features: tl.int32,
    height: tl.int64,
    length: tl.int64,
    share: tl.int64,
    width: tl.int32,
    out_stride: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """As the plain `product`, for tables of pairs, and for Gaussian and Matérn profiles.

    `features` counts both columns of each pair.
    """
    top, group = tl.program_id(0).to(tl.int64) * ROWS, tl.program_id(1).to(tl.int64)
    first_column, all_columns = tl.program_id(2) * COLUMNS, features + 2 * tl.num_programs(2) * COLUMNS
    rows, columns = top + tl.arange(0, ROWS)[None, :], first_column + tl.arange(0, COLUMNS)[:, None]
    a, stop = row_pointers(targets, features, top, ROWS)[None, :], tl.minimum(length, (group + 1) * share)
    into = out + (group * width + columns) * out_stride + rows
    for span in range(group * share, stop, _SPAN):
        sums = tl.zeros((COLUMNS, ROWS), tl.float32)
        low = tl.zeros((COLUMNS, ROWS), tl.float32)
        for source in range(span, tl.minimum(stop, span + _SPAN)):
            b = sources + source // PANEL * PANEL * (all_columns - 1) + source
            value, value_low = _entries(a, b, table, factors, coefficients)
            rhs = b + (features + 2 * columns) * PANEL
            term, term_low = _times(value, value_low, tl.load(rhs), tl.load(rhs + PANEL))
            sums, low = _plus(sums, low, term, term_low)
        total = sums.to(tl.float64) + low.to(tl.float64)
        tl.atomic_add(into, total, (rows < height) & (columns < width), sem="relaxed")
