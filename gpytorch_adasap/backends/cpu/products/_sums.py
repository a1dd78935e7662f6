"""Multiplies a chunk of kernel entries by right-hand sides, and adds the sums to a float64 total."""

from numpy import ndarray

from ..vector._jit import helper, inlined
from ..vector._simd import Vector, element, filled, fma, lanes, load, store

FLUSH = 16  # Chunks summed in the working precision before they join the float64 total.


@inlined
def _add_two(sums: ndarray, column: int, first: Vector, second: Vector) -> None:
    at, width = column * lanes(sums), lanes(sums)
    store(sums, at, load(sums, at) + first)
    store(sums, at + width, load(sums, at + width) + second)


@helper
def contract(values: ndarray, picked: ndarray, count: int, rhs: ndarray, sums: ndarray) -> None:
    """sums += values @ rhs[picked]: six columns at a time, which fills the registers, then four, then one."""
    width, columns = lanes(values), rhs.shape[1]
    zero, sixes = filled(values, 0.0), columns // 6 * 6
    if sixes and columns % 6 in (2, 3):  # Six and two are slower than two fours.
        sixes -= 6
    fours = columns - (columns - sixes) % 4
    for c in range(0, sixes, 6):
        s0 = s1 = s2 = s3 = s4 = s5 = zero
        for j in range(count):
            v, at = load(values, j * width), element(picked, j) * columns + c
            s0, s1 = fma(v, element(rhs, at), s0), fma(v, element(rhs, at + 1), s1)
            s2, s3 = fma(v, element(rhs, at + 2), s2), fma(v, element(rhs, at + 3), s3)
            s4, s5 = fma(v, element(rhs, at + 4), s4), fma(v, element(rhs, at + 5), s5)
        _add_two(sums, c, s0, s1)
        _add_two(sums, c + 2, s2, s3)
        _add_two(sums, c + 4, s4, s5)
    for c in range(sixes, fours, 4):
        s0 = s1 = s2 = s3 = zero
        for j in range(count):
            v, at = load(values, j * width), element(picked, j) * columns + c
            s0, s1 = fma(v, element(rhs, at), s0), fma(v, element(rhs, at + 1), s1)
            s2, s3 = fma(v, element(rhs, at + 2), s2), fma(v, element(rhs, at + 3), s3)
        _add_two(sums, c, s0, s1)
        _add_two(sums, c + 2, s2, s3)
    for c in range(fours, columns):
        s0 = s1 = zero
        for j in range(0, count - 1, 2):
            s0 = fma(load(values, j * width), element(rhs, element(picked, j) * columns + c), s0)
            s1 = fma(load(values, (j + 1) * width), element(rhs, element(picked, j + 1) * columns + c), s1)
        if count % 2:
            last = count - 1
            s0 = fma(load(values, last * width), element(rhs, element(picked, last) * columns + c), s0)
        store(sums, c * width, load(sums, c * width) + (s0 + s1))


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
