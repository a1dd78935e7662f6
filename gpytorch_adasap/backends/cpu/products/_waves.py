"""Sums of random features on the CPU, in a compiled loop that stores no feature."""

import math

import numpy as np
import torch
from torch import Tensor

from ..vector._jit import compiled, scratch
from ..vector._panels import pack
from ..vector._simd import element, filled, fma, lanes, load, store
from ..vector._simd_functions import cos_sin
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers
from ._entries import CHUNK
from ._sums import contract, flush


@compiled()
def _waves_loop(worker: int, workers: int, arguments: tuple) -> None:
    """Frequencies are in turns. Each has two rows of weights: its cosine's, then its sine's."""
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    panels, frequencies, weights, out = arguments
    width, (sets, count, features) = lanes(panels), frequencies.shape
    work, sums = scratch(panels, CHUNK * width), scratch(panels, weights.shape[2] * width)
    sums[:] = 0
    in_order = np.arange(CHUNK).reshape((1, CHUNK))
    for panel in range(worker, len(panels), workers):
        for group in range(sets):
            for first in range(0, count, CHUNK // 2):
                size = min(CHUNK // 2, count - first)
                for j in range(size):
                    turns, at = filled(panels, 0.0), (group * count + first + j) * features
                    for feature in range(features):
                        x = load(panels, (panel * features + feature) * width)
                        turns = fma(x, element(frequencies, at + feature), turns)
                    cosine, sine = cos_sin(turns)
                    store(work, 2 * j * width, cosine)
                    store(work, (2 * j + 1) * width, sine)
                contract(work, in_order, 2 * size, weights[group, 2 * first :], sums)
            flush(sums, 1.0, out[group], panel * width)


def sum_waves(points: Tensor, frequencies: Tensor, weights: Tensor) -> Tensor:
    """cos(points @ frequencies[s]) @ weights[s, 0] + sin(...) @ weights[s, 1], stacked over the sets s."""
    panels = pack(points, points.dtype).values
    turns = (frequencies.mT / (2 * math.pi)).contiguous()
    interleaved = weights.transpose(1, 2).flatten(1, 2).contiguous()
    out = torch.zeros(len(weights), weights.shape[3], len(points), dtype=torch.float64, device="cpu")
    arguments = tuple(tensor.numpy() for tensor in (panels, turns, interleaved, out))
    launch(_waves_loop, arguments, len(panels), len(points) * turns.shape[1])
    return out.mT.to(points.dtype)
