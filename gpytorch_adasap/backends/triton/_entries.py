"""Triton functions that evaluate a tile of a formula's entries.

`a` and `b` point to the tile's targets and sources, and each runs along one of its axes. `PROFILES` has a bit
for each profile in the formula.
"""

import inspect
import math

import triton
import triton.language as tl

from ...kernels import _formula

# Triton code may read only globals that are marked as constants.
GAUSSIAN, MATERN12 = tl.constexpr(_formula.GAUSSIAN), tl.constexpr(_formula.MATERN12)
MATERN32, MATERN52 = tl.constexpr(_formula.MATERN32), tl.constexpr(_formula.MATERN52)
DOT, RATIONAL = tl.constexpr(_formula.DOT), tl.constexpr(_formula.RATIONAL)
CATEGORY, MIXTURE = tl.constexpr(_formula.CATEGORY), tl.constexpr(_formula.MIXTURE)
POWER, DECAY = tl.constexpr(_formula.POWER), tl.constexpr(_formula.DECAY)
KINDS = tl.constexpr(_formula.DECAY + 1)
# A factor's row of the table. Its term has the factors from FIRST_FACTOR up to LAST_FACTOR.
PROFILE, START, STOP, SHAPE, SHAPE_SIZE, TERM, FIRST_FACTOR, LAST_FACTOR, FIELDS = map(tl.constexpr, range(9))
TURN = tl.constexpr(2 * math.pi)
TINY = tl.constexpr(1e-15)
_LOG2_E = tl.constexpr(1 / math.log(2))
# `WIDTH` is this for a formula of several factors. A lone one has its features there to unroll them, or 0.
SEVERAL = tl.constexpr(-1)
_CAN_UNROLL = tl.constexpr("loop_unroll_factor" in inspect.signature(tl.range).parameters)  # From Triton 3.2.
PANEL = tl.constexpr(32)  # Tables come in panels of so many rows, each stored column by column.


@triton.jit
def row_pointers(table: tl.tensor, columns: tl.tensor, first: tl.tensor, COUNT: tl.constexpr) -> tl.tensor:
    """To the first column of `COUNT` rows, from a multiple of it. A further column is `PANEL` further on."""
    steps, top = tl.arange(0, COUNT), first // PANEL * PANEL
    if COUNT > PANEL:
        steps += steps // PANEL * PANEL * (columns - 1)
    return table + top * columns + (first - top) + steps


@triton.jit
def blank(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.zeros((a.shape[0] * b.shape[0], a.shape[1] * b.shape[1]), a.dtype.element_ty)


@triton.jit
def decay(x: tl.tensor) -> tl.tensor:
    """exp(−x). In float32 the power of two is one instruction, since it flushes subnormal results to zero."""
    return tl.exp2(x * -_LOG2_E) if x.dtype == tl.float32 else tl.exp(-x)


@triton.jit
def inner_products(a: tl.tensor, b: tl.tensor, start: tl.tensor, stop: tl.tensor) -> tl.tensor:
    total = blank(a, b)
    for column in range(start, stop):
        total += tl.load(a + column * PANEL) * tl.load(b + column * PANEL)
    return total


@triton.jit
def offsets(KIND: tl.constexpr, a: tl.tensor, b: tl.tensor, column: tl.tensor) -> tl.tensor:
    """Along one column: what a factor's slope is multiplied by to give its gradient in the target."""
    u, v = tl.load(a + column * PANEL), tl.load(b + column * PANEL)
    if (KIND == DOT) | (KIND == POWER):
        out = tl.zeros_like(u) + v
    elif KIND == DECAY:
        out = u + v
    else:
        out = u - v
    return out


@triton.jit
def separations(
    KIND: tl.constexpr, a: tl.tensor, b: tl.tensor, factor: tl.tensor, WIDTH: tl.constexpr
) -> tl.tensor:
    total = blank(a, b)
    if (KIND == DOT) | (KIND == POWER):
        total = inner_products(a, b, tl.load(factor + START), tl.load(factor + STOP))
    elif WIDTH > 0:
        for known in tl.static_range(WIDTH):
            gap = offsets(KIND, a, b, known)
            total += gap * gap
    elif _CAN_UNROLL & (WIDTH == 0):  # With many features, several loads should be under way at once.
        for column in tl.range(tl.load(factor + START), tl.load(factor + STOP), loop_unroll_factor=4):
            gap = offsets(KIND, a, b, column)
            total += gap * gap
    else:
        for column in range(tl.load(factor + START), tl.load(factor + STOP)):
            gap = offsets(KIND, a, b, column)
            total += gap * gap
    return total


@triton.jit
def power_law(KIND: tl.constexpr, separation: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """x, log(1 + x), and the power of 1 + x that a `RATIONAL`, `POWER` or `DECAY` profile takes."""
    if KIND == RATIONAL:
        x, rate = separation / exponent, -exponent
    elif KIND == DECAY:
        x, rate = tl.sqrt(separation), -exponent
    else:
        x, rate = separation, exponent
    rounded = (1 + x) - 1  # Its ratio to x undoes the rounding of the logarithm's argument.
    logarithm = tl.where(rounded == 0, x, tl.log(1 + x) * (x / tl.where(rounded == 0, 1, rounded)))
    return x, logarithm, tl.exp(rate * logarithm)


@triton.jit
def angles(turns: tl.tensor) -> tl.tensor:
    return (turns - tl.floor(turns)) * tl.full((), TURN, turns.dtype)


@triton.jit
def profile_values(
    KIND: tl.constexpr, separation: tl.tensor, factor: tl.tensor, coefficients: tl.tensor
) -> tl.tensor:
    shape = coefficients + tl.load(factor + SHAPE)
    if KIND == GAUSSIAN:
        value = decay(separation)
    elif KIND <= MATERN52:
        r = tl.sqrt(separation)
        value = decay(r)
        if KIND == MATERN32:
            value += value * r
        if KIND == MATERN52:
            value += value * (r + separation * tl.full((), 1 / 3, r.dtype))
    elif KIND == DOT:
        value = separation
    elif KIND == CATEGORY:
        value = tl.where(separation > 0, tl.load(shape), 1)
    elif KIND == MIXTURE:
        value, r, parts = tl.zeros_like(separation), tl.sqrt(separation), tl.load(factor + SHAPE_SIZE) // 3
        for part in range(parts):
            envelope = tl.load(shape + part) * decay(tl.load(shape + parts + part) * separation)
            value += envelope * tl.cos(angles(r * tl.load(shape + 2 * parts + part)))
    else:
        _, _, value = power_law(KIND, separation, tl.load(shape))
        if KIND == DECAY:
            value += tl.load(shape + 1)
    return value


@triton.jit
def factor_values(
    a: tl.tensor,
    b: tl.tensor,
    factor: tl.tensor,
    coefficients: tl.tensor,
    PROFILES: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    value = blank(a, b)
    for kind in tl.static_range(KINDS):
        if 1 << kind == PROFILES:
            value = profile_values(kind, separations(kind, a, b, factor, WIDTH), factor, coefficients)
        # This test is made when compiling, and the inner one when running.
        elif PROFILES & (1 << kind):  # noqa: SIM102
            if tl.load(factor + PROFILE) == kind:
                value = profile_values(kind, separations(kind, a, b, factor, SEVERAL), factor, coefficients)
    return value


@triton.jit
def entries(
    a: tl.tensor,
    b: tl.tensor,
    table: tl.tensor,
    factors: tl.tensor,
    coefficients: tl.tensor,
    PROFILES: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    if WIDTH != SEVERAL:
        total = tl.load(coefficients) * factor_values(a, b, table, coefficients, PROFILES, WIDTH)
    else:
        total = blank(a, b)
        term = total + 1
        for number in range(factors):
            factor = table + number * FIELDS
            term *= factor_values(a, b, factor, coefficients, PROFILES, SEVERAL)
            if number == tl.load(factor + LAST_FACTOR):
                total += term * tl.load(coefficients + tl.load(factor + TERM))
                term = tl.zeros_like(total) + 1
    return total
