"""Compiled Tanimoto similarities between rows of packed bits."""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy import ndarray

from ..vector._jit import compiled
from ..vector._simd import Intrinsic
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers


@intrinsic
def _count_bits(typing: TypingContext, word: int) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.ctpop(values[0])

    return types.int64(types.int64), generate


@compiled()
def _tanimoto_loop(worker: int, workers: int, arguments: tuple) -> None:
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    a, a_counts, b, b_counts, scale, offset, out = arguments
    shared = np.empty(b.shape[1], np.int64)
    for row in range(len(a) * worker // workers, len(a) * (worker + 1) // workers):
        shared[:] = 0
        for place in range(a.shape[1]):
            word, others = a[row, place], b[place]
            if word:
                for column in range(len(shared)):
                    shared[column] += _count_bits(word & others[column])
        total, entries = a_counts[row] + offset, out[row]
        for column in range(len(shared)):
            both = np.float64(np.int32(shared[column]))
            entries[column] = scale * (both + offset) / (total + b_counts[column] - both)


@compiled()
def _pack_loop(worker: int, workers: int, arguments: tuple) -> None:
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    values, words, counts = arguments
    for row in range(len(values) * worker // workers, len(values) * (worker + 1) // workers):
        ones = zeros = 0
        for place in range(words.shape[1]):
            own, word = values[row, 64 * place : 64 * place + 64], np.int64(0)
            for bit in range(len(own)):
                word |= np.int64(own[bit] == 1) << bit
                zeros += own[bit] == 0
            words[row, place] = word
            ones += _count_bits(word)
        counts[row] = ones if ones + zeros == values.shape[1] else 0


def packed(values: ndarray) -> tuple[ndarray, ndarray]:
    """Each row as int64 words, and its count of ones. That is 0 for a row with other values than 0 and 1."""
    out = np.empty((len(values), -(-values.shape[1] // 64)), np.int64), np.empty(len(values))
    launch(_pack_loop, (np.ascontiguousarray(values, np.float64), *out), len(values), values.size)
    return out


def tanimoto(
    a: ndarray, a_counts: ndarray, b: ndarray, b_counts: ndarray, scale: float, offset: float
) -> ndarray:
    """For rows that are `packed`. `offset` joins both sides of the fraction."""
    out = np.empty((len(a), len(b)))
    arguments = a, a_counts, np.ascontiguousarray(b.T), b_counts, scale, offset, out
    launch(_tanimoto_loop, arguments, len(a), out.size)
    return out
