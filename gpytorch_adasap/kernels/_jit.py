"""How our loops are compiled."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy import ndarray


@functools.cache
def _digest(source: Path) -> str:
    """Of a module and all that it imports from its own folder, however indirectly."""
    pending, texts = [source], {}
    while pending:
        if (file := pending.pop()).name not in texts:
            texts[file.name] = text = file.read_text(encoding="utf-8")
            pending += [file.with_name(f"{name}.py") for name in re.findall(r"^from \.(\w+)", text, re.M)]
    return hashlib.sha256(repr(sorted(texts.items())).encode()).hexdigest()[:12]


def compiled(**options: Any) -> Callable[[Any], Any]:
    """For loops that Python calls."""

    def decorate(function: Any) -> Any:
        try:
            # numba watches the function's own file alone, but names the cached code after the function.
            function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
            return numba.njit(nogil=True, error_model="numpy", cache=True, **options)(function)
        except (OSError, RuntimeError):  # There is no source, or no folder for the cache is writable.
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
