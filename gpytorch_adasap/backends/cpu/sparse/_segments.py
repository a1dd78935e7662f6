"""Sums over runs of consecutive rows, and the way back from a run's value to its rows, in compiled loops."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..vector._jit import compiled
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers


@compiled(reorder=True)
def _segment_loop(worker: int, workers: int, arguments: tuple) -> None:
    """If it `sums`, fills `by_segment` from the rows. Otherwise it changes the rows as `Segments.mix_`."""
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    bounds, vectors, by_segment, factors, other_factors, sums = arguments
    for task in range(worker, len(vectors) * workers, workers):
        vector, part = divmod(task, workers)
        by_row, segments = vectors[vector], len(bounds) - 1
        for segment in range(segments * part // workers, segments * (part + 1) // workers):
            rows = range(np.uint64(bounds[segment]), np.uint64(bounds[segment + 1]))
            if sums:
                total = 0.0
                for row in rows:
                    total += factors[row] * by_row[row]
                by_segment[vector, segment] = total
            else:
                shared = by_segment[vector, segment]
                for row in rows:
                    by_row[row] = factors[row] * by_row[row] + other_factors[row] * shared


class Segments(NamedTuple):
    """Segment s has the rows `bounds[s]:bounds[s + 1]`. Vectors are the rows of float64 arrays."""

    bounds: ndarray

    def sums(self, vectors: ndarray, factors: ndarray) -> ndarray:
        """Of each segment's entries times their rows' factors."""
        out = np.empty((len(vectors), len(self.bounds) - 1))
        arguments = self.bounds, vectors, out, factors, factors, True
        launch(_segment_loop, arguments, out.shape[1], vectors.size)
        return out

    def mix_(
        self, vectors: ndarray, factors: ndarray, by_segment: ndarray, other_factors: ndarray
    ) -> ndarray:
        """In place, each entry times its row's factor, plus its segment's value times the row's other one."""
        arguments = self.bounds, vectors, by_segment, factors, other_factors, False
        launch(_segment_loop, arguments, by_segment.shape[1], vectors.size)
        return vectors
