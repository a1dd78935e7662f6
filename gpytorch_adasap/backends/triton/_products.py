"""The Triton kernels for products and for dense blocks. No size is specialised on, so none compiles another.

A tile's last axis is spread over the threads. Along the other, a thread shares its loads and sums by itself.
"""

import triton
import triton.language as tl

from ._entries import PANEL, entries, row_pointers

_SPAN = tl.constexpr(1024)  # Sources that are summed in the working precision, before float64 takes over.


@triton.jit
def _in_two_parts(x: tl.tensor) -> tl.tensor:
    """Float32 numbers, rounded to the 11 bits that tensor cores read, and what that leaves of them."""
    high = ((x.to(tl.int32, bitcast=True) + 0x1000) & -0x2000).to(tl.float32, bitcast=True)
    return high, x - high


@triton.jit
def _with_tile(
    sums: tl.tensor, tile: tl.tensor, rhs: tl.tensor, COLUMNS: tl.constexpr, TENSOR_CORES: tl.constexpr
) -> tl.tensor:
    """sums + rhs.T @ tile, where `rhs` points to each source's first column."""
    columns = tl.arange(0, COLUMNS)[:, None]
    if COLUMNS < 16:  # Too few for `tl.dot`.
        for column in tl.static_range(COLUMNS):
            own = tl.sum(tile * tl.load(rhs[:, None] + column * PANEL), 0)
            sums = tl.where(columns == column, sums + own[None, :], sums)
    elif TENSOR_CORES:
        # Three products of parts are as exact as float32. Tensor cores round towards zero, so the small ones
        # come first, and the running sums stay out of them.
        high, low = _in_two_parts(tl.load(rhs[None, :] + columns * PANEL))
        tile_high, tile_low = _in_two_parts(tile)
        sums += tl.dot(high, tile_high, tl.dot(low, tile_high, tl.dot(high, tile_low)))
    else:
        values = tl.load(rhs[None, :] + columns * PANEL)
        sums = tl.dot(values, tile, sums, input_precision="ieee")
    return sums


@triton.jit(do_not_specialize=[0, *range(3, 12)])
def product(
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
    PROFILES: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    SOURCES: tl.constexpr,
    COLUMNS: tl.constexpr,
    TENSOR_CORES: tl.constexpr,
) -> None:
    """out[group] += (K(targets, the group's sources) @ rhs).T, on a grid of rows × groups × columns.

    A row of `sources` has its features, and then its right-hand sides. A group has `share` of those rows.
    """
    top, group = tl.program_id(0).to(tl.int64) * ROWS, tl.program_id(1).to(tl.int64)
    first_column, all_columns = tl.program_id(2) * COLUMNS, features + tl.num_programs(2) * COLUMNS
    rows, columns = top + tl.arange(0, ROWS)[None, :], first_column + tl.arange(0, COLUMNS)[:, None]
    a, stop = row_pointers(targets, features, top, ROWS)[None, :], tl.minimum(length, (group + 1) * share)
    into = out + (group * width + columns) * out_stride + rows
    for span in range(group * share, stop, _SPAN):
        sums = tl.zeros((COLUMNS, ROWS), targets.dtype.element_ty)
        for first in range(span, tl.minimum(stop, span + _SPAN), SOURCES):
            b = row_pointers(sources, all_columns, first, SOURCES)
            tile = entries(a, b[:, None], table, factors, coefficients, PROFILES, WIDTH)
            sums = _with_tile(sums, tile, b + (features + first_column) * PANEL, COLUMNS, TENSOR_CORES)
        # No other program adds here, so the order of the sums is fixed.
        tl.atomic_add(into, sums.to(tl.float64), (rows < height) & (columns < width), sem="relaxed")


@triton.jit(do_not_specialize=[0, *range(3, 11)])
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
    padded_height: tl.int64,
    padded_length: tl.int64,
    PROFILES: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    SOURCES: tl.constexpr,
) -> None:
    """out[i] = K(targets[i], sources[i]). The grid has one axis, since CUDA keeps the others short."""
    program, across, down = tl.program_id(0).to(tl.int64), tl.cdiv(length, SOURCES), tl.cdiv(height, ROWS)
    block, top = program // (across * down), program // across % down * ROWS
    first = program % across * SOURCES
    a = row_pointers(targets, features, block * padded_height + top, ROWS)[:, None]
    b = row_pointers(sources, features, block * padded_length + first, SOURCES)[None, :]
    tile = entries(a, b, table, factors, coefficients, PROFILES, WIDTH)
    rows, own = top + tl.arange(0, ROWS)[:, None], first + tl.arange(0, SOURCES)[None, :]
    tl.store(out + (block * height + rows) * length + own, tile, (rows < height) & (own < length))
