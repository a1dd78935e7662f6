"""Multiplies a chunk of kernel entries by right-hand sides, and adds the sums to a float64 total."""

from numpy import ndarray

from ._jit import helper
from ._simd import element, filled, fma, lanes, load, store

FLUSH = 16  # Chunks summed in the working precision before they join the float64 total.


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
    """out[:, first:] += scale * sums, in float64, and clear the sums."""
    width = lanes(sums)
    valid = min(width, out.shape[1] - first)
    for row in range(out.shape[0]):
        into, part = out[row, first : first + valid], sums[row * width : row * width + valid]
        for lane in range(valid):
            into[lane] += scale * part[lane]
        store(sums, row * width, filled(sums, 0.0))
