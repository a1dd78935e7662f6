"""How our loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import ndarray


def compiled(**options: Any) -> Callable[[Any], Any]:
    """For loops that Python calls."""

    def decorate(function: Any) -> Any:
        try:
            return numba.njit(nogil=True, error_model="numpy", cache=True, **options)(function)
        except RuntimeError:  # No folder for the cache is writable.
            return numba.njit(nogil=True, error_model="numpy", **options)(function)

    return decorate


inlined = numba.njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, _nrt=False)
helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, _nrt=False)


@numba.njit(no_cpython_wrapper=True)
def scratch(like: ndarray, size: int) -> ndarray:
    """Uninitialised memory that starts on a cache line."""
    space = np.empty(size + 16, like.dtype)
    skip = (-np.int64(space.ctypes.data) % 64) // space.itemsize
    return space[skip : skip + size]
