"""Compiled weighted sums of a table's rows. Torch's `embedding_bag` is slow in float64."""

import numpy as np
from numpy import ndarray

from ..vector._jit import compiled
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers


@compiled()
def _sums_loop(worker: int, workers: int, arguments: tuple) -> None:
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    table, rows, weights, out = arguments
    for index in range(len(out) * worker // workers, len(out) * (worker + 1) // workers):
        total, own, w = out[index], rows[index], weights[index]
        for at in range(0, len(own), 4):  # Four rows at once wait for memory together.
            a, b, c, d = table[own[at]], table[own[at + 1]], table[own[at + 2]], table[own[at + 3]]
            wa, wb, wc, wd = w[at], w[at + 1], w[at + 2], w[at + 3]
            for column in range(len(total)):
                total[column] += wa * a[column] + wb * b[column] + wc * c[column] + wd * d[column]


def weighted_rows(table: ndarray, rows: ndarray, weights: ndarray) -> ndarray:
    """Σⱼ weights[i, j] · table[rows[i, j]], over a number of j that four divides."""
    assert rows.shape[1] % 4 == 0
    out = np.zeros((len(rows), table.shape[1]))
    launch(_sums_loop, (table, rows, weights, out), len(rows), rows.size * table.shape[1])
    return out
