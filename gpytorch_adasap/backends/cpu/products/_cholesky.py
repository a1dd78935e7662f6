"""Compiled Cholesky factors of kernel blocks, given the pivots.

One thread takes a whole block from its points to its factor. LAPACK's threads gain little at these sizes,
and its route needs several dense copies. The upper factor is built in panels of shape (rows, lanes), from
left to right, with the pivots as its first rows.
"""

import numpy as np
from numpy import ndarray

from ..vector._jit import compiled, helper, scratch
from ..vector._simd import element, fma, lanes, load, store
from ..vector._threads import ALL_WORKERS, addresses, run_workers
from ._block import write_entries
from ._entries import CHUNK

GROUP = 4  # Rows that are eliminated together.


@helper
def eliminate(panel: ndarray, row: int, upper: ndarray, lane: int, own: bool) -> None:
    """Turn a group of rows of the matrix into the factor's.

    Their diagonal starts at `lane` of `upper`, which is a finished panel or the panel's `own` self.
    """
    width = lanes(panel)
    at = row * width
    s0, s1 = load(panel, at), load(panel, at + width)
    s2, s3 = load(panel, at + 2 * width), load(panel, at + 3 * width)
    for above in range(0, at, width):
        v, k = load(panel, above) * -1.0, above + lane
        s0, s1 = fma(v, element(upper, k), s0), fma(v, element(upper, k + 1), s1)
        s2, s3 = fma(v, element(upper, k + 2), s2), fma(v, element(upper, k + 3), s3)
    store(panel, at, s0)
    store(panel, at + width, s1)
    store(panel, at + 2 * width, s2)
    store(panel, at + 3 * width, s3)
    for step in range(GROUP):
        here = at + step * width
        values = load(panel, here)
        for above in range(at, here, width):
            values = fma(load(panel, above), -element(upper, above + lane + step), values)
        store(panel, here, values)
        diagonal = element(upper, here + lane + step)
        store(panel, here, values * (1 / (np.sqrt(diagonal) if own else diagonal)))


@helper
def _copy_upper(panel: ndarray, first: int, size: int, out: ndarray) -> None:
    """Into a flat square matrix, in which the panel's columns start at `first`."""
    width = lanes(panel)
    stop = min(size, first + width)
    for row in range(stop):
        start = max(row, first)
        into, values = out[row * size + start : row * size + stop], panel[row * width + start - first :]
        for column in range(len(into)):
            into[column] = values[column]


@compiled()
def cholesky_loop(worker: int, workers: int, arguments: tuple) -> None:
    """out[i] = the upper factor of block i. One that is not positive definite gets NaN on its diagonal."""
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    points, noise, sizes, pivots, count, pivot_factor, factors, coefficients, out = arguments
    width, border = lanes(points), pivot_factor.shape[1] // lanes(points)
    panels = noise.shape[1] // width
    length = (border + panels * width) * width
    upper = scratch(points, panels * length).reshape((panels, length))
    work, picked = scratch(points, 3 * CHUNK * width), np.zeros((2, CHUNK), np.int64)
    for block in range(worker, len(sizes), workers):
        own = points[block * panels : (block + 1) * panels]
        for index in range(-(-sizes[block] // width)):
            panel, first = upper[index], index * width
            below = panel[border * width :]
            write_entries(own, index, pivots, count, factors, coefficients, work, picked, panel, width)
            panel[count * width : border * width] = 0
            write_entries(own, index, own, first + width, factors, coefficients, work, picked, below, width)
            for lane in range(width):
                below[(first + lane) * width + lane] += noise[block, first + lane]
            for row in range(0, border, GROUP):
                eliminate(panel, row, pivot_factor[row // width], row % width, False)
            for row in range(0, min(sizes[block], first + width), GROUP):
                eliminate(panel, border + row, upper[row // width], row % width, row >= first)
            _copy_upper(below, first, sizes[block], out[block])
