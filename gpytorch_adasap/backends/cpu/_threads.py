"""Runs a compiled loop on as many threads as torch may use."""

import functools
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numba
import torch

Loop = Callable[..., None]

_MIN_THREADED_ENTRIES = 1 << 15


@functools.cache
def _start_threads() -> tuple[int, AbstractContextManager]:
    """The process that owns numba's threads, and the guard that their use needs."""
    threads = torch.get_num_threads()
    numba.get_num_threads()
    if torch.get_num_threads() != threads:  # numba resets the OpenMP runtime that it shares with torch.
        torch.set_num_threads(threads)
    return os.getpid(), threading.Lock() if numba.threading_layer() == "workqueue" else nullcontext()


def launch(
    serial: Loop, threaded: Loop, arguments: tuple, tasks: int, entries: int, sharing: int = 1
) -> None:
    """`sharing` callers run at once, and divide the threads among themselves."""
    workers = min(torch.get_num_threads() // sharing, tasks, numba.config.NUMBA_NUM_THREADS)
    if workers > 1 and entries >= _MIN_THREADED_ENTRIES:
        owner, guard = _start_threads()
        if owner == os.getpid():  # OpenMP does not survive a fork.
            with guard:
                before = numba.get_num_threads()
                numba.set_num_threads(workers)
                try:
                    threaded(workers, *arguments)
                finally:
                    numba.set_num_threads(before)
            return
    if tasks:
        serial(0, 1, arguments)
