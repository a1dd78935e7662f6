"""The compiled evaluation of a dense block of a kernel matrix."""

import numpy as np
from numpy import ndarray

from ..vector._jit import compiled, helper, scratch
from ..vector._simd import lanes, load, store
from ..vector._threads import ALL_WORKERS, addresses, run_workers
from ._entries import CHUNK, kernel_entries


@helper
def write_entries(
    targets: ndarray,
    panel: int,
    sources: ndarray,
    total: int,
    factors: ndarray,
    coefficients: ndarray,
    work: ndarray,
    picked: ndarray,
    out: ndarray,
    stride: int,
) -> None:
    """Write the kernel between a panel and each of the first `total` sources, `stride` entries apart."""
    width, features = lanes(targets), targets.shape[1]
    for first in range(0, total, CHUNK):
        count = min(CHUNK, total - first)
        for j in range(count):
            picked[1, j] = (first + j) // width * features * width + (first + j) % width
        scale = kernel_entries(
            targets, panel * features * width, sources, picked, count, factors, coefficients, work
        )
        for j in range(count):
            store(out, (first + j) * stride, load(work, j * width) * scale)


@compiled()
def block_loop(worker: int, workers: int, arguments: tuple) -> None:
    """out = K(sources, targets), flat and with rows padded to whole panels."""
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    targets, sources, factors, coefficients, out = arguments
    width = lanes(targets)
    work, picked = scratch(targets, 3 * CHUNK * width), np.zeros((2, CHUNK), np.int64)
    stride = len(targets) * width
    for panel in range(worker, len(targets), workers):
        into = out[panel * width :]
        write_entries(
            targets, panel, sources, len(out) // stride, factors, coefficients, work, picked, into, stride
        )
