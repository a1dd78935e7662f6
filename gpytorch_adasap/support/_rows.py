"""Samples of rows that need no random numbers."""

import numpy as np
from numpy import ndarray

_GOLDEN = (5**0.5 - 1) / 2


def spread_rows(size: int, count: int) -> ndarray:
    """Up to `count` distinct rows in ascending order, one from each of so many equal stretches.

    Their places within the stretches have no period. A plain stride could meet only one of several tasks.
    """
    count = min(size, count)
    bounds = np.arange(count + 1) * size // max(1, count)
    return bounds[:-1] + (np.diff(bounds) * (np.arange(count) ** 2 * _GOLDEN % 1)).astype(np.int64)


def rows_of_inputs(inputs: np.ndarray, tasks: int) -> np.ndarray:
    """Of a matrix that has a row for each task of each input."""
    return (inputs[:, None] * tasks + np.arange(tasks)).flatten()
