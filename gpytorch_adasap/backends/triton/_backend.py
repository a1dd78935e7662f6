"""Casts the arguments, picks a compiled variant and a grid, and launches the Triton kernels."""

import functools

import torch
import triton
from torch import Tensor

from ...kernels._formula import Formula, profiles
from ...support._devices import current, send
from .._protocol import Backend, Multiplier, source_groups
from . import _gradient, _products

_UNROLLED = 16  # Features of a lone factor, up to which they stay in registers.
# For each class of column counts: the rows and sources of a tile, and its warps.
# They were chosen by the compiler's register counts, and never timed.
_PRODUCT_TILES = {
    torch.float32: {1: (64, 32, 8), 16: (64, 16, 8), 64: (64, 16, 8), 128: (32, 16, 8)},
    torch.float64: {1: (32, 32, 8), 16: (32, 16, 4), 64: (32, 16, 8)},
}
_TILES = {torch.float32: (32, 32, 4), torch.float64: (32, 16, 4)}  # Of blocks and gradients.


def _tile(rows: int, sources: int, warps: int) -> dict[str, int]:
    # Pipelining would cost registers. Without a limit of ours, the assembler spills to stay under its own.
    options = {"num_warps": warps, "num_stages": 1, "maxnreg": 255, "enable_fp_fusion": True}
    return {"ROWS": rows, "SOURCES": sources, **options}


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """In one copy at most."""
    return tensor.detach().to(dtype, memory_format=torch.contiguous_format).contiguous()


class TritonBackend(Backend):
    """Serves any formula. One model compiles at most eleven variants, whatever its shapes and values."""

    name = "triton"

    def __init__(self, formula: Formula, coefficients: Tensor) -> None:
        rows: list[tuple[int, ...]] = []
        for term, factors in enumerate(formula):
            own = term, len(rows), len(rows) + len(factors) - 1
            rows += [
                (f.profile, f.start, f.stop, f.shape_start, f.shape_stop - f.shape_start, *own)
                for f in factors
            ]
        self._device = coefficients.device
        self._table = send(torch.tensor(rows, dtype=torch.int32, device="cpu"), self._device)
        self._coefficients = {dtype: _cast(coefficients, dtype) for dtype in _TILES}
        self._profiles = sum(1 << profile for profile in profiles(formula))
        features = formula[0][0].stop
        self._width = features if len(rows) == 1 and features <= _UNROLLED else 0

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        return functools.partial(self._accumulate, _cast(targets, dtype))

    def _accumulate(
        self,
        targets: Tensor,
        out: Tensor,
        sources: Tensor,
        rhs: Tensor,
        negligible: float,
        rounding: float = 0.0,
    ) -> None:
        (height, features), (length, width), dtype = targets.shape, rhs.shape, targets.dtype
        if not (height and length and width):
            return
        tiles, groups = _PRODUCT_TILES[dtype], source_groups(height, length)
        columns = next((count for count in tiles if count >= width), max(tiles))
        is_direct = groups == 1 and out.stride(1) == 1
        sums = out[None] if is_direct else out.new_zeros(groups, width, height)
        grid = triton.cdiv(height, tiles[columns][0]), groups, triton.cdiv(width, columns)
        tensors = (
            sums,
            targets,
            _cast(sources, dtype),
            _cast(rhs, dtype),
            self._table,
            self._coefficients[dtype],
        )
        sizes = len(self._table), features, height, length, width, sums.stride(1)
        with current(self._device):
            _products.product[grid](
                *tensors, *sizes, self._profiles, self._width, COLUMNS=columns, **_tile(*tiles[columns])
            )
        if not is_direct:
            out.add_(sums.sum(0))

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        return self.blocks(a[None], b[None], dtype)[0]

    def blocks(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        (count, height, features), length, (rows, sources, _) = a.shape, b.shape[1], _TILES[dtype]
        out, targets = a.new_empty(count, height, length, dtype=dtype), _cast(a, dtype)
        if out.numel():
            grid = (count * triton.cdiv(height, rows) * triton.cdiv(length, sources),)
            tensors = (
                out,
                targets,
                targets if b is a else _cast(b, dtype),
                self._table,
                self._coefficients[dtype],
            )
            sizes = len(self._table), features, height, length
            with current(self._device):
                _products.blocks[grid](*tensors, *sizes, self._profiles, self._width, **_tile(*_TILES[dtype]))
        return out

    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        (height, features), (length, width) = a.shape, right.shape
        groups, outputs = source_groups(height, length), features + len(self._coefficients[dtype])
        out = a.new_zeros(groups, outputs, height, dtype=torch.float64)
        if height and length:
            grid = triton.cdiv(height, _TILES[dtype][0]), groups, len(self._table)
            tensors = (
                out,
                *(_cast(t, dtype) for t in (a, b, left, right)),
                self._table,
                self._coefficients[dtype],
            )
            sizes = features, outputs, height, length, width
            with current(self._device):
                _gradient.gradient[grid](*tensors, *sizes, self._profiles, **_tile(*_TILES[dtype]))
        sums = out[0] if groups == 1 else out.sum(0)
        return sums[:features].T, sums[features:].sum(1)
