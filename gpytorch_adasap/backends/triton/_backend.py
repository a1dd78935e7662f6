"""Packs the arguments, picks a compiled variant and a grid, and launches the Triton kernels."""

import functools

import torch
from torch import Tensor

from ...kernels._formula import Formula, profiles
from ...support._devices import current, send
from .._protocol import Backend, Multiplier
from . import _gradient, _products
from ._entries import PANEL, SEVERAL
from ._tiles import BLOCK_TILES, GRADIENT_TILES, TALLEST, product_tiles, source_groups

_UNROLLED = 16  # Features of a lone factor, up to which they stay in registers.


def _packed(table: Tensor, dtype: torch.dtype, rows: int = PANEL.value, spare_columns: int = 0) -> Tensor:
    """In panels, and padded with zeros to a multiple of so many `rows`, so that no load needs a mask."""
    padding = 0, spare_columns, 0, -table.shape[-2] % max(rows, PANEL.value)
    table = torch.constant_pad_nd(table.detach(), padding) if any(padding) else table.detach()
    panels = table.unflatten(-2, (table.shape[-2] // PANEL.value, PANEL.value)).mT
    return panels.new_empty(panels.shape, dtype=dtype).copy_(panels)


class TritonBackend(Backend):
    """Serves any formula. One model compiles at most twelve variants, whatever its shapes and values."""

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
        self._coefficients = {dtype: coefficients.detach().to(dtype).contiguous() for dtype in BLOCK_TILES}
        self._product_tiles = {dtype: product_tiles(dtype, self._device) for dtype in BLOCK_TILES}
        self._profiles = sum(1 << profile for profile in profiles(formula))
        features = formula[0][0].stop
        self._width = SEVERAL.value if len(rows) > 1 else features if features <= _UNROLLED else 0

    def _formula(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return self._table, self._coefficients[dtype]

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        return functools.partial(self._accumulate, _packed(targets, dtype, TALLEST))

    def _accumulate(
        self,
        targets: Tensor,
        out: Tensor,
        sources: Tensor,
        rhs: Tensor,
        negligible: float,
        rounding: float = 0.0,
    ) -> None:
        (width, height), (length, features), dtype = out.shape, sources.shape, targets.dtype
        if not (height and length and width):
            return
        tiles = self._product_tiles[dtype]
        tile = max(tiles, key=lambda tile: min(tile.columns, width))
        down, across = -(-height // tile.rows), -(-width // tile.columns)
        groups, share = source_groups(down * across, length)
        is_direct = groups == 1 and out.stride(1) == 1
        sums = out[None] if is_direct else out.new_zeros(groups, width, height)
        joined = _packed(torch.cat([sources, rhs], dim=1), dtype, spare_columns=-width % tile.columns)
        sizes = len(self._table), features, height, length, share, width, sums.stride(1)
        options = tile.options | {"COLUMNS": tile.columns, "TENSOR_CORES": tile.on_tensor_cores}
        with current(self._device):
            _products.product[down, groups, across](
                sums, targets, joined, *self._formula(dtype), *sizes, self._profiles, self._width, **options
            )
        if not is_direct:
            out.add_(sums.sum(0))

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        return self.blocks(a[None], b[None], dtype)[0]

    def blocks(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        (count, height, features), length, tile = a.shape, b.shape[1], BLOCK_TILES[dtype]
        out = a.new_empty(count, height, length, dtype=dtype)
        if out.numel():
            sources = _packed(b, dtype, tile.sources)
            targets = sources if a is b else _packed(a, dtype)
            padded = (own.shape[1] * PANEL.value for own in (targets, sources))
            sizes = len(self._table), features, height, length, *padded
            with current(self._device):
                _products.blocks[count * -(-height // tile.rows) * -(-length // tile.sources),](
                    out,
                    targets,
                    sources,
                    *self._formula(dtype),
                    *sizes,
                    self._profiles,
                    self._width,
                    **tile.options,
                )
        return out

    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        (height, features), (length, width), tile = a.shape, right.shape, GRADIENT_TILES[dtype]
        outputs, down = features + len(self._coefficients[dtype]), -(-height // tile.rows)
        if not (height and length):
            return torch.zeros_like(a), torch.zeros_like(self._coefficients[torch.float64])
        groups, share = source_groups(down * len(self._table), length)
        out = a.new_zeros(groups, outputs, height, dtype=torch.float64)
        tables = (
            _packed(a, dtype, tile.rows),
            _packed(b, dtype),
            _packed(left, dtype, tile.rows),
            _packed(right, dtype),
        )
        sizes = features, outputs, height, length, share, width
        with current(self._device):
            _gradient.gradient[down, groups, len(self._table)](
                out, *tables, *self._formula(dtype), *sizes, self._profiles, **tile.options
            )
        sums = out[0] if groups == 1 else out.sum(0)
        return sums[:features].T, sums[features:].sum(1)
