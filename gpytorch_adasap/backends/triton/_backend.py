"""Packs the arguments, picks a compiled variant and a grid, and launches the Triton kernels."""

from functools import cached_property

import torch
import triton
from torch import Tensor

from ...kernels._formula import MATERN52, Formula, profiles
from ...policy._memory import KERNEL_BLOCK
from ...support._devices import current, send
from .._protocol import Backend, Multiplier
from . import _compensated, _gradient, _products
from ._entries import PANEL, SEVERAL
from ._tiles import TALLEST, Tile, Tiles, compensated_tile, source_groups

_UNROLLED = 16  # Features of a lone factor, up to which they stay in registers.
_SUMMED = 2048  # Sources that one matrix product sums in float32, before float64 takes over.


def _packed(table: Tensor, dtype: torch.dtype, rows: int = PANEL.value, spare_columns: int = 0) -> Tensor:
    """In panels, and padded with zeros to a multiple of so many `rows`, so that no load needs a mask."""
    padding = 0, spare_columns, 0, -table.shape[-2] % max(rows, PANEL.value)
    table = torch.constant_pad_nd(table.detach(), padding) if any(padding) else table.detach()
    panels = table.unflatten(-2, (table.shape[-2] // PANEL.value, PANEL.value)).mT
    return panels.new_empty(panels.shape, dtype=dtype).copy_(panels)


def _in_pairs(table: Tensor) -> Tensor:
    """Each float64 column as two of float32, which add up to it."""
    high = table.detach().float()
    return torch.stack([high, (table.detach() - high).float()], -1).flatten(-2)


class TritonBackend(Backend):
    """Serves any formula. One model compiles at most thirteen variants, whatever its shapes and values."""

    name = "triton"

    def __init__(self, formula: Formula, coefficients: Tensor, float32_tiles: Tiles | None = None) -> None:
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
        self._is_gaussian_or_matern = max(profiles(formula)) <= MATERN52  # In every factor.
        features, dtypes = formula[0][0].stop, (torch.float32, torch.float64)
        self._width = SEVERAL.value if len(rows) > 1 else features if features <= _UNROLLED else 0
        self._coefficients = {dtype: coefficients.detach().to(dtype).contiguous() for dtype in dtypes}
        self._tiles = {dtype: Tiles.chosen(self._width, dtype, self._device) for dtype in dtypes}
        self._tiles[torch.float32] = float32_tiles or self._tiles[torch.float32]

    def _launch(
        self,
        kernel: triton.JITFunction,
        grid: tuple[int, ...],
        tensors: tuple[Tensor, ...],
        sizes: tuple[int, ...],
        **options: int,
    ) -> None:
        """`tensors` are the result, and then the packed tables."""
        if kernel is _compensated.compensated_product:
            coefficients = self._coefficient_pairs
        else:
            coefficients, options["PROFILES"] = self._coefficients[tensors[1].dtype], self._profiles
        with current(self._device):
            kernel[grid](*tensors, self._table, coefficients, *sizes, **options)

    @cached_property
    def _coefficient_pairs(self) -> Tensor:
        return _in_pairs(self._coefficients[torch.float64])

    def compensated_multiplier(self, targets: Tensor) -> Multiplier:
        if not self._is_gaussian_or_matern:
            return self.multiplier(targets, torch.float64)
        packed = _packed(_in_pairs(targets), torch.float32, TALLEST)

        def accumulate(
            out: Tensor, sources: Tensor, rhs: Tensor, negligible: float, rounding: float = 0.0
        ) -> None:
            if out.numel() and len(sources):
                tile = compensated_tile(len(out))
                table = _in_pairs(torch.cat([sources, rhs], dim=1))
                table = _packed(table, torch.float32, spare_columns=2 * (-len(out) % tile.columns))
                options = {"ROWS": tile.rows, **tile.launch, "enable_fp_fusion": False}
                self._product(
                    _compensated.compensated_product, out, (packed, table), len(sources), tile, options
                )

        return accumulate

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
        table = _packed(sources_and_rhs, targets.dtype, spare_columns=-len(out) % tile.columns)
        options = {"WIDTH": self._width, "TENSOR_CORES": tile.on_tensor_cores, **tile.options}
        self._product(_products.product, out, (targets, table), len(sources_and_rhs), tile, options)

    def _product(
        self,
        kernel: triton.JITFunction,
        out: Tensor,
        tables: tuple[Tensor, Tensor],
        length: int,
        tile: Tile,
        options: dict[str, int],
    ) -> None:
        """From packed targets, and so many packed sources."""
        width, height = out.shape
        down, across = -(-height // tile.rows), -(-width // tile.columns)
        groups, share = source_groups(down * across, length)
        is_direct = groups == 1 and out.stride(1) == 1
        sums = out[None] if is_direct else out.new_zeros(groups, width, height)
        sizes = len(self._table), tables[0].shape[1], height, length, share, width, sums.stride(1)
        self._launch(kernel, (down, groups, across), (sums, *tables), sizes, COLUMNS=tile.columns, **options)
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
        (height, features), (length, width), tiles = a.shape, right.shape, self._tiles[dtype]
        is_lone = self._is_gaussian_or_matern and tiles.lone_gradient is not None
        tile = (is_lone and tiles.lone_gradient) or tiles.gradient
        outputs, down = features + len(self._coefficients[dtype]), -(-height // tile.rows)
        if not (height and length):
            return torch.zeros_like(a), torch.zeros_like(self._coefficients[torch.float64])
        groups, share = source_groups(down * len(self._table), length)
        out = a.new_zeros(groups, outputs, height, dtype=torch.float64)
        targets, lefts = (_packed(table, dtype, tile.rows) for table in (a, left))
        tensors = out, targets, _packed(b, dtype), lefts, _packed(right, dtype)
        kernel, options = _gradient.gradient, tile.options
        if is_lone:
            kernel = _gradient.lone_gradient
            options |= {"WIDTH": self._width, "OUTPUTS": triton.next_power_of_2(self._width)}
        self._launch(
            kernel,
            (down, groups, len(self._table)),
            tensors,
            (features, outputs, height, length, share, width),
            **options,
        )
        sums = out[0] if groups == 1 else out.sum(0)
        return sums[:features].T, sums[features:].sum(1)
