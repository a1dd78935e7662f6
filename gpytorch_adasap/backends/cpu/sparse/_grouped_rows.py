"""A sparse matrix whose rows come in groups that share their columns, and its compiled products."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ..vector._jit import compiled
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers

_ROWS_AT_ONCE = 512  # Their weights stay in the cache while each vector takes its turn.
_MOST_COPIES = 8  # Of a transposed product's result, one for each thread.


@compiled(reorder=True)
def _sparse_loop(worker: int, workers: int, arguments: tuple) -> None:
    """tall += factor * S @ wide or, if `transposed`, this worker's copy of wide += factor * Sᵀ @ tall."""
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    neighbours, bounds, starts, weights, tall, wide, factor, transposed = arguments
    count, stop = neighbours.shape[1], len(starts) * (worker + 1) // workers
    local, first = np.empty(count), len(starts) * worker // workers
    while first < stop:
        last = first + 1
        while last < stop and bounds[last] - bounds[first] < _ROWS_AT_ONCE:
            last += 1
        for vector in range(len(tall)):
            by_row, by_column = tall[vector], wide[worker if transposed else 0, vector]
            for group in range(first, last):
                columns, shift = neighbours[group], starts[group] - bounds[group]
                if transposed:
                    for j in range(count):
                        local[j] = 0.0
                    for row in range(bounds[group], bounds[group + 1]):
                        own, value = weights[row], factor * by_row[row + shift]
                        for j in range(count):
                            local[j] += own[j] * value
                    for j in range(count):
                        by_column[np.uint32(columns[j])] += local[j]
                else:
                    for j in range(count):
                        local[j] = by_column[np.uint32(columns[j])]
                    for row in range(bounds[group], bounds[group + 1]):
                        own, total = weights[row], 0.0
                        for j in range(count):
                            total += own[j] * local[j]
                        by_row[row + shift] += factor * total
        first = last


class GroupedRows(NamedTuple):
    """Group g has `weights[bounds[g]:bounds[g + 1]]` in the columns `neighbours[g]`.

    Its first row is `starts[g]`. Vectors are the rows of float64 arrays.
    """

    neighbours: ndarray
    bounds: ndarray
    starts: ndarray
    weights: ndarray

    def add_product(self, out: ndarray, vectors: ndarray, factor: float = 1.0) -> ndarray:
        arguments = *self, out, vectors[None], factor, False
        launch(_sparse_loop, arguments, len(self.starts), self.weights.size * len(out))
        return out

    def add_transposed_product(self, out: ndarray, vectors: ndarray, factor: float = 1.0) -> ndarray:
        """`out` may be `vectors`."""
        copies = np.zeros((min(torch.get_num_threads(), _MOST_COPIES), *out.shape))
        arguments = *self, vectors, copies, factor, True
        launch(_sparse_loop, arguments, len(copies), self.weights.size * len(out))
        for copy in copies:
            out += copy
        return out
