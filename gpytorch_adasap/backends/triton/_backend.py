"""Packs the arguments, picks a compiled variant and a grid, and launches the Triton kernels."""

import torch
import triton
from torch import Tensor

from ...kernels._formula import Formula, profiles
from ...policy._memory import KERNEL_BLOCK
from ...support._devices import current, send
from .._protocol import Backend, Multiplier
from . import _gradient, _products
from ._entries import PANEL, SEVERAL
from ._tiles import TALLEST, Tile, Tiles, source_groups

_UNROLLED = 16  # Features of a lone factor, up to which they stay in registers.
_SUMMED = 2048  # Sources that one matrix product sums in float32, before float64 takes over.


def _packed(table: Tensor, dtype: torch.dtype, rows: int = PANEL.value, spare_columns: int = 0) -> Tensor:
    """In panels, and padded with zeros to a multiple of so many `rows`, so that no load needs a mask."""
    padding = 0, spare_columns, 0, -table.shape[-2] % max(rows, PANEL.value)
    table = torch.constant_pad_nd(table.detach(), padding) if any(padding) else table.detach()
    panels = table.unflatten(-2, (table.shape[-2] // PANEL.value, PANEL.value)).mT
    return panels.new_empty(panels.shape, dtype=dtype).copy_(panels)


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
        self._profiles = sum(1 << profile for profile in profiles(formula))
        features, dtypes = formula[0][0].stop, (torch.float32, torch.float64)
        self._width = SEVERAL.value if len(rows) > 1 else features if features <= _UNROLLED else 0
        self._coefficients = {dtype: coefficients.detach().to(dtype).contiguous() for dtype in dtypes}
        self._tiles = {dtype: Tiles.chosen(self._width, dtype, self._device) for dtype in dtypes}

    def _launch(
        self,
        kernel: triton.JITFunction,
        grid: tuple[int, ...],
        tensors: tuple[Tensor, ...],
        sizes: tuple[int, ...],
        **options: int,
    ) -> None:
        """`tensors` are the result, and then the packed tables."""
        coefficients = self._coefficients[tensors[1].dtype]
        with current(self._device):
            kernel[grid](*tensors, self._table, coefficients, *sizes, PROFILES=self._profiles, **options)

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        packed, tiles = _packed(targets, dtype, TALLEST), self._tiles[dtype]

        def accumulate(
            out: Tensor, sources: Tensor, rhs: Tensor, negligible: float, rounding: float = 0.0
        ) -> None:
            if not (out.numel() and len(sources)):
                return
            if tile := tiles.for_product(len(out)):
                self._fused_product(out, packed, torch.cat([sources, rhs], dim=1), tile)
            else:
                self._product_by_blocks(out, targets, sources, rhs.to(dtype))

        return accumulate

    def _fused_product(self, out: Tensor, targets: Tensor, sources_and_rhs: Tensor, tile: Tile) -> None:
        (width, height), length = out.shape, len(sources_and_rhs)
        down, across = -(-height // tile.rows), -(-width // tile.columns)
        groups, share = source_groups(down * across, length)
        is_direct = groups == 1 and out.stride(1) == 1
        sums = out[None] if is_direct else out.new_zeros(groups, width, height)
        self._launch(
            _products.product,
            (down, groups, across),
            (sums, targets, _packed(sources_and_rhs, targets.dtype, spare_columns=-width % tile.columns)),
            (len(self._table), targets.shape[1], height, length, share, width, sums.stride(1)),
            WIDTH=self._width,
            COLUMNS=tile.columns,
            TENSOR_CORES=tile.on_tensor_cores,
            **tile.options,
        )
        if not is_direct:
            out.add_(sums.sum(0))

    def _product_by_blocks(self, out: Tensor, targets: Tensor, sources: Tensor, rhs: Tensor) -> None:
        entries = KERNEL_BLOCK // rhs.element_size()
        length = max(_SUMMED, entries // max(len(targets), 512)) if rhs.dtype == torch.float64 else _SUMMED
        rows = entries // length
        for part, into in zip(targets.split(rows), out.split(rows, dim=1), strict=True):
            for own, values in zip(sources.split(length), rhs.split(length), strict=True):
                into.add_(values.T @ self.block(own, part, rhs.dtype))

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        return self.blocks(a[None], b[None], dtype)[0]

    def blocks(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        (count, height, features), length, tile = a.shape, b.shape[1], self._tiles[dtype].block
        out = a.new_empty(count, height, length, dtype=dtype)
        if out.numel():
            sources = _packed(b, dtype, tile.sources)
            targets = sources if a is b else _packed(a, dtype)
            padded = (own.shape[1] * PANEL.value for own in (targets, sources))
            self._launch(
                _products.blocks,
                (count * -(-height // tile.rows) * -(-length // tile.sources),),
                (out, targets, sources),
                (len(self._table), features, height, length, *padded),
                WIDTH=self._width,
                **tile.options,
            )
        return out

    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        (height, features), (length, width), tile = a.shape, right.shape, self._tiles[dtype].gradient
        outputs, down = features + len(self._coefficients[dtype]), -(-height // tile.rows)
        if not (height and length):
            return torch.zeros_like(a), torch.zeros_like(self._coefficients[torch.float64])
        groups, share = source_groups(down * len(self._table), length)
        out = a.new_zeros(groups, outputs, height, dtype=torch.float64)
        targets, lefts = (_packed(table, dtype, tile.rows) for table in (a, left))
        self._launch(
            _gradient.gradient,
            (down, groups, len(self._table)),
            (out, targets, _packed(b, dtype), lefts, _packed(right, dtype)),
            (features, outputs, height, length, share, width),
            **tile.options,
        )
        sums = out[0] if groups == 1 else out.sum(0)
        return sums[:features].T, sums[features:].sum(1)
