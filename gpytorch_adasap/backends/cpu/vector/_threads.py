"""Runs a compiled loop on as many threads as torch may use.

Numba would compile a loop twice more to put it inside a parallel one. So a loop starts its own threads: it
hands its address to one small parallel loop, which calls it back once for each worker.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from ._jit import compiled
from ._simd import Intrinsic

# Takes a worker's number, the count of workers, and its arguments. For `ALL_WORKERS`, it calls `run_workers`.
Loop = Callable[[int, int, tuple], None]

ALL_WORKERS = -1
_MIN_THREADED_ENTRIES = 1 << 15
_INT64 = ir.IntType(64)
_CALLBACK = ir.FunctionType(_INT64, [_INT64] * 3)  # From a worker, the workers and an address to a failure.


@intrinsic
def _call_back(typing: TypingContext, callback: int, worker: int, workers: int, arguments: int) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.call(builder.inttoptr(values[0], _CALLBACK.as_pointer()), values[1:])

    return types.int64(*[types.int64] * 4), generate


@compiled(parallel=True)
def run_workers(workers: int, callback: int, arguments: int) -> None:
    """The last two are what `addresses` gives."""
    failures = 0
    for worker in numba.prange(workers):
        failures += _call_back(callback, worker, workers, arguments)
    if failures:  # A loop can fail in no other way.
        raise MemoryError("adasap ran out of memory in a compiled loop.")


@intrinsic
def addresses(typing: TypingContext, arguments: tuple) -> Intrinsic:
    """Of a C function that calls the loop in which this stands, and of its arguments, until it returns."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        loop, stored = builder.function, cgutils.alloca_once_value(builder, values[0])
        callback = ir.Function(builder.module, _CALLBACK, f"callback.{loop.name}")
        callback.linkage = "internal"
        inner, (worker, workers, address) = ir.IRBuilder(callback.append_basic_block()), callback.args
        given = worker, workers, inner.load(inner.inttoptr(address, stored.type))
        kinds = types.int64, types.int64, signature.args[0]
        status, _ = context.call_conv.call_function(inner, loop, types.none, kinds, given)
        inner.ret(inner.zext(status.is_error, _INT64))
        pair = [builder.ptrtoint(pointer, _INT64) for pointer in (callback, stored)]
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(types.int64, 2)(arguments), generate


@functools.cache
def _start_threads() -> tuple[int, AbstractContextManager]:
    """The process that owns numba's threads, and the guard that their use needs."""
    threads = torch.get_num_threads()
    numba.get_num_threads()
    if torch.get_num_threads() != threads:  # numba resets the OpenMP runtime that it shares with torch.
        torch.set_num_threads(threads)
    return os.getpid(), threading.Lock() if numba.threading_layer() == "workqueue" else nullcontext()


def launch(loop: Loop, arguments: tuple, tasks: int, entries: int, sharing: int = 1) -> None:
    """`sharing` callers run at once, and divide the threads among themselves."""
    workers = min(torch.get_num_threads() // sharing, tasks, numba.config.NUMBA_NUM_THREADS)
    owner, guard = _start_threads()  # Even for one worker, since loading a loop would start them.
    if (
        workers > 1 and entries >= _MIN_THREADED_ENTRIES and owner == os.getpid()
    ):  # OpenMP does not survive a fork.
        with guard:
            before = numba.get_num_threads()
            numba.set_num_threads(workers)
            try:
                loop(ALL_WORKERS, workers, arguments)
            finally:
                numba.set_num_threads(before)
    elif tasks:
        loop(0, 1, arguments)
