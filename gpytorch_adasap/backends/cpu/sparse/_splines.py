"""Compiled loops that spread values from points to a grid and read them back, by B-splines.

A point at p, counted in cells, touches the `ORDER` nodes from floor(p) on along each axis.
"""

import functools

import numpy as np
import torch
from numpy import ndarray
from scipy.interpolate import BSpline

from ..vector._jit import compiled, inlined
from ..vector._simd import Vector, element, fma, lane_sum, load_eight, store
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers

ORDER = 8
_MOST_COPIES = 4  # Of one vector's grid, which threads fill from different points.
_POINTS_AT_ONCE = 1024


@functools.cache
def _node_polynomials() -> ndarray:
    """A column for each touched node: its weight in falling powers of the point's fraction of a cell."""
    spline = BSpline.basis_element(np.arange(ORDER + 1))
    pieces = [
        [
            float(spline(ORDER - 1 - node, nu=power)) / np.prod(np.arange(1, power + 1))
            for node in range(ORDER)
        ]
        for power in reversed(range(ORDER))
    ]
    return np.array(pieces)


@inlined
def _along_axis(position: float, polynomials: ndarray) -> Vector:
    """The weights of the nodes that a point touches."""
    fraction, weights = position - np.int64(position), load_eight(polynomials, 0)
    for power in range(1, ORDER):
        weights = fma(weights, fraction, load_eight(polynomials, power * ORDER))
    return weights


@inlined
def _visit_plane(
    grid: ndarray, node: int, stride: int, weights: ndarray, along: Vector, spreads: bool
) -> Vector:
    """Add `along` to each line of a plane, by the line's weight. Or return the weighted sum of the lines."""
    total = fma(along, 0.0, 0.0)
    for line in range(ORDER):
        values = load_eight(grid, node + line * stride)
        if spreads:
            store(grid, node + line * stride, fma(along, element(weights, line), values))
        else:
            total = fma(values, element(weights, line), total)
    return total


@inlined
def _visit_points(
    positions: ndarray,
    strides: ndarray,
    polynomials: ndarray,
    weights: ndarray,
    values: ndarray,
    grid: ndarray,
    spreads: bool,
) -> None:
    axes, plane_stride, line_stride = positions.shape[1], strides[0], strides[1]
    for point in range(len(values)):
        last = (point + 1) * axes - 1
        node, along = np.int64(element(positions, last)), _along_axis(element(positions, last), polynomials)
        if spreads:
            along = along * element(values, point)
        total = along * 0.0
        if axes > 1:
            node += np.int64(element(positions, last - 1)) * line_stride
            store(weights, 0, _along_axis(element(positions, last - 1), polynomials))
        if axes == 3:
            node += np.int64(element(positions, last - 2)) * plane_stride
            store(weights, ORDER, _along_axis(element(positions, last - 2), polynomials))
            for plane in range(ORDER):
                weight, at = element(weights, ORDER + plane), node + plane * plane_stride
                total = fma(
                    _visit_plane(grid, at, line_stride, weights, along * weight, spreads), weight, total
                )
        elif axes == 2:
            total = _visit_plane(grid, node, line_stride, weights, along, spreads)
        elif spreads:
            store(grid, node, load_eight(grid, node) + along)
        else:
            total = load_eight(grid, node)
        if not spreads:
            values[point] += lane_sum(total * along)


@compiled()
def _spline_loop(worker: int, workers: int, arguments: tuple) -> None:
    """Add each vector of `values` to its flat grids, one for each share of the points, or the reverse."""
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    positions, strides, polynomials, values, grids, spreads = arguments
    weights, size, shares = (
        np.empty(2 * ORDER, grids.dtype),
        len(positions),
        len(grids) if spreads else workers,
    )
    for task in range(worker, len(values) * shares, workers):
        vector, share = divmod(task, shares)
        first, stop = size * share // shares, size * (share + 1) // shares
        here, own = positions[first:stop], values[vector, first:stop]
        # Each branch is compiled for its own direction.
        if spreads:
            _visit_points(here, strides, polynomials, weights, own, grids[share, vector], np.bool_(True))
        else:
            _visit_points(here, strides, polynomials, weights, own, grids[0, vector], np.bool_(False))


def _run(positions: ndarray, values: ndarray, grids: ndarray, spreads: bool, tasks: int) -> None:
    strides = np.array((0, 0, *grids.strides[2:])[-3:]) // grids.itemsize
    flat = grids.reshape(*grids.shape[:2], -1)
    arguments = positions, strides, _node_polynomials().astype(grids.dtype), values, flat, spreads
    launch(_spline_loop, arguments, tasks, ORDER * values.size)


def spread(positions: ndarray, values: ndarray, shape: tuple[int, ...], dtype: np.dtype) -> ndarray:
    """A grid for each row of `values`."""
    is_worth_copies = len(positions) * ORDER ** (len(shape) - 1) > 2 * np.prod(shape)
    copies = int(np.clip(torch.get_num_threads() // len(values), 1, _MOST_COPIES if is_worth_copies else 1))
    grids = np.zeros((copies, len(values), *shape), dtype)
    _run(positions, values, grids, True, copies * len(values))
    for copy in grids[1:]:
        grids[0] += copy
    return grids[0]


def add_interpolated(out: ndarray, positions: ndarray, grids: ndarray) -> None:
    """The transpose of `spread`. The grids may have further nodes."""
    _run(positions, out, np.ascontiguousarray(grids)[None], False, -(-len(positions) // _POINTS_AT_ONCE))
