"""Compiled solves with many small kernel matrices, each of which one thread builds and factorises."""

import numpy as np
from numpy import ndarray

from ..vector._jit import compiled, helper, scratch
from ..vector._simd import element, fma, lane_sum, lanes, load, store
from ..vector._threads import ALL_WORKERS, addresses, run_workers
from ._block import write_entries
from ._cholesky import GROUP, eliminate
from ._entries import CHUNK

_ABSENT = 1e60  # The noise of a row that only fills up a panel.


@helper
def _substitute_forward(upper: ndarray, panels: int, values: ndarray) -> None:
    """values = U⁻ᵀ values"""
    width = lanes(upper)
    for index in range(panels):
        panel, first = upper[index], index * width
        left = load(values, first)
        for row in range(first):
            left = fma(load(panel, row * width), -element(values, row), left)
        store(values, first, left)
        for lane in range(width):
            at = (first + lane) * width
            values[first + lane] /= panel[at + lane]
            for later in range(lane + 1, width):
                values[first + later] -= values[first + lane] * panel[at + later]


@helper
def _substitute_back(upper: ndarray, panels: int, values: ndarray) -> None:
    """values = U⁻¹ values"""
    width = lanes(upper)
    for index in range(panels - 1, -1, -1):
        panel, first = upper[index], index * width
        for lane in range(width - 1, -1, -1):
            at = (first + lane) * width
            for later in range(lane + 1, width):
                values[first + lane] -= values[first + later] * panel[at + later]
            values[first + lane] /= panel[at + lane]
        solved = load(values, first)
        for row in range(first):
            values[row] -= lane_sum(load(panel, row * width) * solved)


@compiled()
def local_solves_loop(worker: int, workers: int, arguments: tuple) -> None:
    """As `Backend.local_solves`, into outputs that hold zeros. Sites of no precision cost nothing."""
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    sites, precisions, cross, factors, coefficients, explained, weights = arguments
    width, features = lanes(sites), sites.shape[2]
    most = -(-sites.shape[1] // width)
    points = scratch(sites, most * features * width).reshape((most, features, width))
    upper = scratch(sites, most * most * width * width).reshape((most, most * width * width))
    work, picked = scratch(sites, 3 * CHUNK * width), np.zeros((2, CHUNK), np.int64)
    noise, values = scratch(sites, most * width), scratch(sites, most * width)
    places = np.zeros(most * width, np.int64)
    for system in range(worker, len(sites), workers):
        count = 0
        for place in range(sites.shape[1]):
            if precisions[system, place] * _ABSENT > 1:
                places[count] = place
                count += 1
        panels = -(-count // width)
        for row in range(panels * width):
            place = places[min(row, count - 1)]
            noise[row] = 1 / precisions[system, place] if row < count else _ABSENT
            values[row] = cross[system, place]
            for feature in range(features):
                points[row // width, feature, row % width] = sites[system, place, feature]
        for index in range(panels):
            panel, first = upper[index], index * width
            write_entries(
                points, index, points, first + width, factors, coefficients, work, picked, panel, width
            )
            for lane in range(width):
                panel[(first + lane) * width + lane] += noise[first + lane]
            for row in range(0, first + width, GROUP):
                eliminate(panel, row, upper[row // width], row % width, row >= first)
        _substitute_forward(upper, panels, values)
        for row in range(count):
            explained[system] += values[row] ** 2
        _substitute_back(upper, panels, values)
        for row in range(count):
            weights[system, places[row]] = values[row]
