"""Packs tensors into panels, works out what may be skipped, and launches the compiled loops."""

import functools
import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...kernels._formula import GAUSSIAN, MATERN32, MATERN52, NOT_STATIONARY, Formula, profiles, squared_reach
from .._protocol import Backend, Factoriser, LocalSolves, Multiplier
from .products._block import block_loop
from .products._cholesky import GROUP, cholesky_loop
from .products._gradient import gradient_loop
from .products._local_solves import local_solves_loop
from .products._product import FAR, product_loop
from .sparse._kriging import kriging_loop
from .vector._panels import Panels, pack
from .vector._threads import Loop, launch

_ENTRIES_PER_CALL = 1 << 31  # Compiled code cannot be interrupted, so each call stays short.
_EXPANDED_FEATURES = 4  # From so many, inner products are quicker than differences.
_LARGEST_FACTOR = 2560  # Rows, with the pivots. Larger panels fall out of the cache, and LAPACK wins.
_NO_REACH = np.empty(0)
_cached_reach = functools.lru_cache(maxsize=1024)(squared_reach)


class CpuBackend(Backend):
    """Serves any formula, on as many threads as torch may use."""

    name = "numba"

    def __init__(self, formula: Formula, coefficients: Tensor, sharing: int) -> None:
        """`sharing` back ends run at once, and divide torch's threads among themselves."""
        rows = [
            (f.profile, f.start, f.stop, term, f.shape_start, f.shape_stop)
            for term, factors in enumerate(formula)
            for f in factors
        ]
        self._layout, self._sharing = formula, sharing
        self._factors = np.array(rows, np.int64)
        self._stationary = profiles(formula).isdisjoint(NOT_STATIONARY)
        self._coefficients = coefficients.detach().double().numpy().copy()
        # A rounded squared distance is harmless only to a profile that is smooth in it.
        is_smooth = rows[0][0] in (GAUSSIAN, MATERN32, MATERN52)
        self._may_expand = len(rows) == 1 and is_smooth and rows[0][2] >= _EXPANDED_FEATURES

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        panels = pack(targets, dtype)
        if dtype == torch.float32 and self._stationary and len(targets):
            furthest, sides = np.abs(panels.extent).max(), np.ptp(panels.boxes, axis=1).max(1)
            if furthest > FAR * max(1.0, sides.mean()):
                panels = pack(targets, dtype, with_rest=True)
        return functools.partial(self._accumulate, panels)

    def can_skip(self, points: Tensor, negligible: float) -> bool:
        extent = torch.stack(points.detach().aminmax(dim=0)).cpu().numpy()
        return len(self._reach(extent, extent, negligible)) > 0

    def _accumulate(
        self,
        targets: Panels,
        out: Tensor,
        sources: Tensor,
        rhs: Tensor,
        negligible: float,
        rounding: float = 0.0,
    ) -> None:
        dtype, largest_norm = targets.values.dtype, 0.0
        if self._may_expand and dtype == torch.float32:
            largest_norm = rounding / (
                torch.finfo(dtype).eps * max(abs(float(self._coefficients[0])), 1e-300)
            )
        step = max(1024, _ENTRIES_PER_CALL // (out.shape[1] * (1 + len(out) // 16)))
        for first in range(0, len(sources), step):
            values = rhs[first : first + step].detach().to(dtype).contiguous()
            packed = pack(sources[first : first + step], dtype, targets.with_rest)
            arrays = packed.extent, largest_norm, values.numpy(), out.numpy()
            self._sum(product_loop, targets, packed, negligible, *arrays)

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        targets, sources = pack(b, dtype).values, pack(a, dtype).values
        out = targets.new_empty(len(a), len(targets) * targets.shape[2])
        arguments = targets.numpy(), sources.numpy(), self._factors, self._coefficients, out.view(-1).numpy()
        launch(block_loop, arguments, len(targets), out.numel(), self._sharing)
        return out[:, : len(b)]

    def factoriser(
        self, pivots: Tensor, pivot_factor: Tensor, block_size: int, dtype: torch.dtype
    ) -> Factoriser | None:
        if len(pivots) + block_size > _LARGEST_FACTOR:
            return None
        packed = pack(pivots, dtype).values
        (panels, _, width), count = packed.shape, len(pivots)
        border = -(-count // GROUP) * GROUP
        upper = torch.eye(border, panels * width, dtype=dtype, device="cpu")
        upper[:count, :count] = pivot_factor.T
        upper = upper.view(border, panels, width).transpose(0, 1).reshape(panels, border * width)
        given = packed.numpy(), count, upper.contiguous().numpy(), self._factors, self._coefficients

        def factorise(points: Tensor, noise: Tensor, sizes: list[int]) -> list[Tensor]:
            longest = max(sizes)
            padded = torch.arange(longest + -longest % width, device="cpu").clamp(max=longest - 1)
            values = pack(points[:, padded].flatten(0, 1), dtype).values.numpy()
            out = np.zeros((len(sizes), longest**2), values.dtype)
            arguments = values, noise[:, padded].contiguous().numpy(), np.array(sizes, np.int64), *given, out
            launch(cholesky_loop, arguments, len(sizes), out.size, self._sharing)
            pairs = zip(torch.from_numpy(out), sizes, strict=True)
            return [flat[: size**2].view(size, size).T for flat, size in pairs]

        return factorise

    def local_solves(
        self, sites: Tensor, precisions: Tensor, cross: Tensor, dtype: torch.dtype = torch.float64
    ) -> LocalSolves:
        out = LocalSolves(cross.new_zeros(len(cross)), cross.new_zeros(cross.shape))
        given, rows = [tensor.contiguous() for tensor in (sites, precisions, cross)], sites.shape[1]
        step = max(torch.get_num_threads(), 16 * _ENTRIES_PER_CALL // rows**3)
        for parts in zip(*(tensor.split(step) for tensor in (*given, *out)), strict=True):
            arrays = [part.numpy() for part in parts]
            arguments = *arrays[:3], self._factors, self._coefficients, *arrays[3:]
            launch(local_solves_loop, arguments, len(parts[0]), len(parts[0]) * rows**2, self._sharing)
        return out

    def kriging(
        self,
        sites: ndarray,
        noise: ndarray,
        neighbours: ndarray,
        targets: ndarray,
        bounds: ndarray,
        dtype: type,
    ) -> tuple[ndarray, ndarray]:
        """Each target's weights on its group's `neighbours` among the sites, and the variance explained.

        Group g has the targets `bounds[g]:bounds[g + 1]`. A failed factor gives NaN.
        """
        assert neighbours.shape[1] % GROUP == 0
        out: tuple[ndarray, ndarray] = (
            np.empty((len(targets), neighbours.shape[1]), dtype),
            np.empty(len(targets)),
        )
        step = max(64, _ENTRIES_PER_CALL // (neighbours.shape[1] ** 2 * (16 + len(targets) // len(bounds))))
        for first in range(0, len(neighbours), step):
            groups, own = neighbours[first : first + step], bounds[first : first + step + 1]
            arguments = sites, noise, groups, targets, own, self._factors, self._coefficients, *out
            launch(kriging_loop, arguments, len(groups), groups.size * groups.shape[1])
        return out

    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        targets, lefts = pack(a, dtype), pack(left, dtype).values.numpy()
        out = targets.values.new_zeros(a.shape[1] + len(self._coefficients), len(a), dtype=torch.float64)
        step = max(1024, _ENTRIES_PER_CALL // (len(a) * (2 + left.shape[1] // 16)))
        for first in range(0, len(b), step):
            values = right[first : first + step].detach().to(dtype).contiguous()
            packed = pack(b[first : first + step], dtype)
            arrays = lefts, values.numpy(), out.numpy()
            self._sum(gradient_loop, targets, packed, negligible, *arrays)
        return out[: a.shape[1]].T, out[a.shape[1] :].sum(1)

    def _reach(self, a: ndarray, b: ndarray, negligible: float) -> ndarray:
        """Each factor's squared reach, or nothing if no two points of these boxes are that far apart."""
        if not (negligible > 0 and self._stationary):
            return _NO_REACH
        spans = (np.maximum(a[1] - b[0], b[1] - a[0]) ** 2).tolist()
        reach = []
        for scale, factors in zip(self._coefficients, self._layout, strict=False):
            # Rounded down to a quarter power of two, so that few reaches are ever solved for.
            share = min(1.0, negligible / max(abs(scale) * len(self._layout), 1e-300))
            level = 2.0 ** (math.floor(4 * math.log2(max(share, 1e-300))) / 4)
            own = [
                _cached_reach(f.profile, tuple(self._coefficients[f.shape].tolist()), level) for f in factors
            ]
            if all(sum(spans[f.start : f.stop]) <= limit for f, limit in zip(factors, own, strict=True)):
                return _NO_REACH
            reach += own
        return np.array(reach)

    def _sum(
        self,
        loop: Loop,
        targets: Panels,
        sources: Panels,
        negligible: float,
        *arrays: ndarray | float,
    ) -> None:
        """Run a loop that sums over the sources for each panel of targets."""
        reach = self._reach(targets.extent, sources.extent, negligible)
        a, b = targets.values.numpy(), sources.values.numpy()
        arguments = (a, targets.boxes, b, self._factors, self._coefficients, reach, *arrays)
        launch(loop, arguments, len(a), len(a) * len(b) * a.shape[2] ** 2, self._sharing)
