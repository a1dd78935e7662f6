"""The decorators that compile our loops, and keep numba's disk cache in step with their source."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from numpy import ndarray

from ._pipelines import LinkOnlyCompiler, LoopCompiler

# A wrapper for calls from C would hold a second copy of each function, and double the time to compile it.
_njit = functools.partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)


@functools.cache
def _digest(source: Path) -> str:
    """A hash of a module and of all that it imports from our package, however indirectly."""
    pending, texts = [source], {}
    while pending:
        if (file := pending.pop()) not in texts:
            texts[file] = file.read_text(encoding="utf-8")
            for dots, name in re.findall(r"^from (\.+)([\w.]+)", texts[file], re.MULTILINE):
                pending.append(file.parents[len(dots) - 1] / f"{name.replace('.', '/')}.py")
    return hashlib.sha256(repr(sorted(texts.values())).encode()).hexdigest()[:12]


def compiled(
    parallel: bool = False, reorder: bool = False
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """For loops that Python calls. If it may `reorder` sums, the compiler vectorises them by itself."""
    fastmath = {"reassoc", "contract"} if reorder else False
    jit = functools.partial(
        _njit, nogil=True, parallel=parallel, fastmath=fastmath, pipeline_class=LoopCompiler
    )

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        try:
            # numba watches the function's own file alone, but names the cached code after the function.
            function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
            return jit(cache=True)(function)
        except (OSError, RuntimeError):  # There is no source, or no folder for the cache is writable.
            return jit()(function)

    return decorate


# For functions that only compiled code calls. They keep no reference counts, and so cannot allocate.
_linked = functools.partial(_njit, no_cpython_wrapper=True, pipeline_class=LinkOnlyCompiler)
inlined = _linked(forceinline=True, _nrt=False)
helper = _linked(_nrt=False)


@_linked()
def scratch(like: ndarray, size: int) -> ndarray:
    """Uninitialised memory that starts on a cache line."""
    space = np.empty(size + 16, like.dtype)
    skip = (-np.int64(space.ctypes.data) % 64) // space.itemsize
    return space[skip : skip + size]
