"""The CPU back end: fused SIMD loops, compiled by numba."""

import functools
import math
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from . import _factor_loops as factor_loops
from . import _fused_loops as loops
from ._engine import Engine, Factoriser
from ._layout import DOT, Layout, squared_reach
from ._simd import VECTOR_BYTES

_MIN_THREADED_ENTRIES = 1 << 15
_ENTRIES_PER_CALL = 1 << 31  # Compiled code cannot be interrupted, so each call stays short.
_FAR = 4.0  # Recentring pays for coordinates this many times the lengthscale, and the size of a panel.
_LARGEST_FACTOR = 2560  # Rows, with the pivots. Larger panels fall out of the cache, and LAPACK wins.
_NO_REACH = np.empty(0)
_cached_reach = functools.lru_cache(maxsize=1024)(squared_reach)


class _Panels(NamedTuple):
    values: Tensor
    boxes: np.ndarray
    extent: np.ndarray

    @property
    def with_rest(self) -> bool:
        return self.values.shape[1] > self.extent.shape[1]


def _pack(points: Tensor, dtype: torch.dtype, with_rest: bool = False) -> _Panels:
    """`with_rest` adds the digits that `dtype` drops, for a product that recentres its points."""
    width = VECTOR_BYTES // dtype.itemsize
    count, features = -(-len(points) // width), points.shape[1]
    values = torch.empty(count, features * (1 + with_rest), width, dtype=dtype, device="cpu")
    boxes = np.empty((count, 2, features), values.numpy().dtype)
    extent = np.empty((2, features))
    loops.pack(points.detach().double().contiguous().numpy(), values.numpy(), boxes, extent)
    return _Panels(values, boxes, extent)


@functools.cache
def _start_threads() -> tuple[int, AbstractContextManager]:
    """The process that owns numba's threads, and the guard that their use needs."""
    threads = torch.get_num_threads()
    numba.get_num_threads()
    if torch.get_num_threads() != threads:  # numba resets the OpenMP runtime that it shares with torch.
        torch.set_num_threads(threads)
    return os.getpid(), threading.Lock() if numba.threading_layer() == "workqueue" else nullcontext()


class FusedEngine(Engine):
    def __init__(self, layout: Layout, coefficients: Tensor, sharing: int) -> None:
        """`sharing` engines run at once, and divide torch's threads among themselves."""
        rows = [(f.profile, f.start, f.stop, term) for term, factors in enumerate(layout) for f in factors]
        self._layout, self._sharing = layout, sharing
        self._factors = np.array(rows, np.int64)
        self._stationary = DOT not in self._factors[:, 0]
        self._scales = coefficients.detach().double().numpy().copy()

    def prepare(self, targets: Tensor, dtype: torch.dtype) -> _Panels:
        panels = _pack(targets, dtype)
        if dtype == torch.float32 and self._stationary and len(targets):
            furthest, sides = np.abs(panels.extent).max(), np.ptp(panels.boxes, axis=1).max(1)
            if furthest > _FAR * max(1.0, sides.mean()):
                return _pack(targets, dtype, with_rest=True)
        return panels

    def can_skip(self, points: Tensor, negligible: float) -> bool:
        extent = torch.stack(points.detach().aminmax(dim=0)).numpy()
        return len(self._reach(extent, extent, negligible)) > 0

    def accumulate(
        self, out: Tensor, prepared: _Panels, sources: Tensor, rhs: Tensor, negligible: float
    ) -> None:
        dtype = prepared.values.dtype
        step = max(1024, _ENTRIES_PER_CALL // (out.shape[1] * (1 + len(out) // 16)))
        for first in range(0, len(sources), step):
            values = rhs[first : first + step].detach().to(dtype).contiguous()
            packed = _pack(sources[first : first + step], dtype, prepared.with_rest)
            self._sum("product", prepared, packed, negligible, packed.extent, values.numpy(), out.numpy())

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        targets, sources = _pack(b, dtype).values, _pack(a, dtype).values
        out = targets.new_empty(len(a), len(targets) * targets.shape[2])
        arguments = targets.numpy(), sources.numpy(), self._factors, self._scales, out.view(-1).numpy()
        self._launch(loops.block, loops.threaded_block, len(targets), out.numel(), arguments)
        return out[:, : len(b)]

    def factoriser(
        self, pivots: Tensor, pivot_factor: Tensor, block_size: int, dtype: torch.dtype
    ) -> Factoriser | None:
        if len(pivots) + block_size > _LARGEST_FACTOR:
            return None
        packed = _pack(pivots, dtype).values
        (panels, _, width), count = packed.shape, len(pivots)
        border = -(-count // factor_loops.GROUP) * factor_loops.GROUP
        upper = torch.eye(border, panels * width, dtype=dtype, device="cpu")
        upper[:count, :count] = pivot_factor.T
        upper = upper.view(border, panels, width).transpose(0, 1).reshape(panels, border * width)
        given = packed.numpy(), count, upper.contiguous().numpy(), self._factors, self._scales

        def factorise(points: Tensor, noise: Tensor, sizes: list[int]) -> list[Tensor]:
            longest = max(sizes)
            padded = torch.arange(longest + -longest % width, device="cpu").clamp(max=longest - 1)
            values = _pack(points[:, padded].flatten(0, 1), dtype).values.numpy()
            out = np.zeros((len(sizes), longest**2), values.dtype)
            arguments = values, noise[:, padded].contiguous().numpy(), np.array(sizes, np.int64), *given, out
            self._launch(
                factor_loops.factorise, factor_loops.threaded_factorise, len(sizes), out.size, arguments
            )
            pairs = zip(torch.from_numpy(out), sizes, strict=True)
            return [flat[: size**2].view(size, size).T for flat, size in pairs]

        return factorise

    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        targets, lefts = _pack(a, dtype), _pack(left, dtype).values.numpy()
        out = targets.values.new_zeros(a.shape[1] + len(self._scales), len(a), dtype=torch.float64)
        step = max(1024, _ENTRIES_PER_CALL // (len(a) * (2 + left.shape[1] // 16)))
        for first in range(0, len(b), step):
            values = right[first : first + step].detach().to(dtype).contiguous()
            packed = _pack(b[first : first + step], dtype)
            self._sum("gradient", targets, packed, negligible, lefts, values.numpy(), out.numpy())
        return out[: a.shape[1]].T, out[a.shape[1] :].sum(1)

    def _reach(self, a: np.ndarray, b: np.ndarray, negligible: float) -> np.ndarray:
        """Each factor's squared reach, or nothing if no two points of these boxes are that far apart."""
        if not (negligible > 0 and self._stationary):
            return _NO_REACH
        spans = (np.maximum(a[1] - b[0], b[1] - a[0]) ** 2).tolist()
        reach = []
        for scale, factors in zip(self._scales, self._layout, strict=True):
            # Rounded down to a quarter power of two, so that few reaches are ever solved for.
            share = min(1.0, negligible / max(abs(scale) * len(self._scales), 1e-300))
            level = 2.0 ** (math.floor(4 * math.log2(max(share, 1e-300))) / 4)
            own = [_cached_reach(factor.profile, level) for factor in factors]
            if all(sum(spans[f.start : f.stop]) <= limit for f, limit in zip(factors, own, strict=True)):
                return _NO_REACH
            reach += own
        return np.array(reach)

    def _sum(self, loop: str, targets: _Panels, sources: _Panels, negligible: float, *arrays: Any) -> None:
        """Run a loop that sums over the sources for each panel of targets."""
        reach = self._reach(targets.extent, sources.extent, negligible)
        a, b = targets.values.numpy(), sources.values.numpy()
        arguments = (a, targets.boxes, b, self._factors, self._scales, reach, *arrays)
        entries = len(a) * len(b) * a.shape[2] ** 2
        self._launch(getattr(loops, loop), getattr(loops, f"threaded_{loop}"), len(a), entries, arguments)

    def _launch(
        self, serial: Callable, threaded: Callable, tasks: int, entries: int, arguments: tuple
    ) -> None:
        workers = min(torch.get_num_threads() // self._sharing, tasks, numba.config.NUMBA_NUM_THREADS)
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
