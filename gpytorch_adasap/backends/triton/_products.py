"""The Triton kernels for products and for dense blocks.

Every size is a 64-bit integer that is not specialised on, so no shape causes a compilation. Rows past an edge
repeat the last one, which spares masks on the points.
"""

import triton
import triton.language as tl

from ._entries import entries

_SPAN = tl.constexpr(1024)  # Sources that are summed in the working precision, before float64 takes over.


@triton.jit(do_not_specialize=range(12))
def product(
    out: tl.tensor,
    targets: tl.tensor,
    sources: tl.tensor,
    rhs: tl.tensor,
    table: tl.tensor,
    coefficients: tl.tensor,
    factors: tl.int32,
    features: tl.int32,
    height: tl.int64,
    length: tl.int64,
    width: tl.int64,
    out_stride: tl.int64,
    PROFILES: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    SOURCES: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """out[group] += (K(targets, the group's sources) @ rhs).T, on a grid of rows × groups × columns."""
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    group, share = tl.program_id(1).to(tl.int64), tl.cdiv(length, tl.num_programs(1))
    columns = tl.program_id(2).to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS)
    a, stop = targets + tl.minimum(rows, height - 1) * features, tl.minimum(length, (group + 1) * share)
    into = out + (group * width + columns[None, :]) * out_stride + rows[:, None]
    for span in range(group * share, stop, _SPAN):
        # One column is summed across the tile only at the end, since that takes an exchange between threads.
        sums = tl.zeros((ROWS, SOURCES if COLUMNS == 1 else COLUMNS), targets.dtype.element_ty)
        for first in range(span, tl.minimum(stop, span + _SPAN), SOURCES):
            own = first + tl.arange(0, SOURCES).to(tl.int64)
            b = sources + tl.minimum(own, stop - 1) * features
            tile = entries(a, b, table, factors, coefficients, PROFILES, WIDTH)
            if COLUMNS == 1:
                sums += tile * tl.load(rhs + own, own < stop, 0)[None, :]
            else:
                is_inside = (own[:, None] < stop) & (columns[None, :] < width)
                values = tl.load(rhs + own[:, None] * width + columns[None, :], is_inside, 0)
                sums = tl.dot(tile, values, sums, input_precision="ieee", out_dtype=sums.dtype)
        result = tl.sum(sums, 1)[:, None] if COLUMNS == 1 else sums
        # No other program adds here, so the order of the sums is fixed.
        is_wanted = (rows[:, None] < height) & (columns[None, :] < width)
        tl.atomic_add(into, result.to(tl.float64), is_wanted, sem="relaxed")


@triton.jit(do_not_specialize=range(9))
def blocks(
    out: tl.tensor,
    targets: tl.tensor,
    sources: tl.tensor,
    table: tl.tensor,
    coefficients: tl.tensor,
    factors: tl.int32,
    features: tl.int32,
    height: tl.int64,
    length: tl.int64,
    PROFILES: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    SOURCES: tl.constexpr,
) -> None:
    """out[i] = K(targets[i], sources[i]). The grid has one axis, since CUDA keeps the others short."""
    program, across, down = tl.program_id(0).to(tl.int64), tl.cdiv(length, SOURCES), tl.cdiv(height, ROWS)
    block = program // (across * down)
    rows = program // across % down * ROWS + tl.arange(0, ROWS)
    own = program % across * SOURCES + tl.arange(0, SOURCES)
    a = targets + (block * height + tl.minimum(rows, height - 1)) * features
    b = sources + (block * length + tl.minimum(own, length - 1)) * features
    tile = entries(a, b, table, factors, coefficients, PROFILES, WIDTH)
    into = out + (block * height + rows[:, None]) * length + own[None, :]
    tl.store(into, tile, (rows[:, None] < height) & (own[None, :] < length))
