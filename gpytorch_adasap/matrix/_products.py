"""Differentiable products with K(a, b) for any two sets of points, spread over the shards."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends._choice import SPLIT_COMPANIONS, choose_split
from ..backends._kdtree import TILE, KdTree
from ..backends._protocol import Backend
from ..kernels._function import KernelFunction
from ..policy._precision import below_rounding, may_compensate
from ..support._autograd import Gradients, backward_pass, pull_back
from ..support._devices import CPU, send
from ..support._guards import guarded
from ._few_targets import FewTargets
from ._footprint import retried
from ._matrix import streamed_rows
from ._shards import Shards

_WORTH_ORDERING = 1 << 12  # Sources from which skipped tiles repay the sorting of the targets.
_WORTH_SPLITTING = 2048  # Points on the shorter side, from which a split product may repay its planning.
_WORTH_COMPENSATING = 256  # The same for a compensated one. An optimiser, with fewer, keeps every digit.
_TORCH_ROWS, _TORCH_ENTRIES = 512, 1 << 18  # Of a tile whose gradient will be differentiated.


class _Tile(NamedTuple):
    """Part of K(a, b) on one device, with the values that belong to its rows and to its columns."""

    a: Tensor
    b: Tensor
    left: Tensor
    right: Tensor


# Takes a back end, a tile and the kernel's scale. Gives values for each row of the tile, and a gradient.
_TileWork = Callable[[Backend, _Tile, float], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class KernelProducts:
    """Results are float64, on the device of the points. `dtype` is the arithmetic's.

    With an `error`, a large product may be a split one, whose rows are off by about that much in norm.
    With `few`, every product must have its sources and coefficients. The entries of a large float64 product
    may be off by `rounding`.
    """

    function: KernelFunction
    shards: Shards
    dtype: torch.dtype
    error: float = 0.0
    few: FewTargets | None = None
    rounding: float = 0.0

    @guarded
    def multiply(self, coefficients: Tensor, a: Tensor, b: Tensor, rhs: Tensor) -> Tensor:
        """K(a, b) @ rhs."""
        return _Multiply.apply(self, coefficients, a, b, rhs)

    def symmetric_gradient(
        self, coefficients: Tensor, a: Tensor, left: Tensor, right: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients of sum(left * (K(a, a) @ right)) in `a` and the coefficients.

        left @ right.T must be symmetric.
        """
        in_a, in_coefficients = self._gradient(coefficients, a, a, left, right)
        return 2 * in_a, in_coefficients

    def _spread(
        self, coefficients: Tensor, whole: _Tile, width: int, work: _TileWork
    ) -> tuple[Tensor, Tensor]:
        """Sum `work` over tiles of the `whole`. It returns `width` values a row of `a`, and a gradient."""
        return retried(self.shards, partial(self._over_tiles, coefficients, whole, width, work))

    def _over_tiles(
        self, coefficients: Tensor, whole: _Tile, width: int, work: _TileWork
    ) -> tuple[Tensor, Tensor]:
        a, b, left, right = whole
        shards = self.shards
        out, gradient = a.new_zeros(len(a), width), torch.zeros_like(coefficients)
        if not (len(a) and len(b) and width):
            return out, gradient
        # Only stationary kernels skip entries, and they have the same variance at every point.
        scale = self.function.largest_variance(coefficients, b[:1])
        negligible = below_rounding(scale, self.dtype)
        backends = shards.backends(self.function, coefficients)
        order = torch.arange(len(a), device="cpu")
        if len(a) > TILE and len(b) >= _WORTH_ORDERING and backends[0].can_skip(b, negligible):
            order = torch.from_numpy(KdTree.build(a.detach().cpu().numpy()).order)

        step = streamed_rows(shards, a.shape[1] + right.shape[1] + width)

        def cuts(own: int) -> Iterator[tuple[Tensor, slice]]:
            """The longer side is split among the shards, and both visit a device in chunks."""
            rows, first, stop = order, len(b) * own // shards.count, len(b) * (own + 1) // shards.count
            if len(a) >= len(b):
                rows, first, stop = order.tensor_split(shards.count)[own], 0, len(b)
            for chunk in send(rows, a.device).split(step) if len(rows) else ():
                for start in range(first, stop, step):
                    yield chunk, slice(start, min(stop, start + step))

        def tile(rows: Tensor, columns: slice, device: torch.device) -> _Tile:
            return _Tile(*(send(t, device) for t in (a[rows], b[columns], left[rows], right[columns])))

        def tile_work(tiles: list[_Tile | None], index: int) -> tuple[Tensor, Tensor] | None:
            return (own := tiles[index]) and work(backends[index], own, scale)

        # In each round, all tiles are sent before any is worked on, and fetched after all have been.
        for turn in itertools.zip_longest(*map(cuts, shards.local)):
            tiles = [
                cut and tile(cut[0], cut[1], device) for cut, device in zip(turn, shards.devices, strict=True)
            ]
            for cut, parts in zip(turn, shards.on_each_device(partial(tile_work, tiles)), strict=True):
                if parts is not None:
                    out.index_add_(0, cut[0], send(parts[0], out.device))
                    gradient += send(parts[1], gradient.device)
        return shards.all_reduce(out), shards.all_reduce(gradient)

    def _split_product(self, coefficients: Tensor, a: Tensor, b: Tensor, rhs: Tensor) -> Tensor | None:
        """Or None, where the dense product should serve."""
        is_large = min(len(a), len(b)) >= _WORTH_SPLITTING * self.shards.dense_speed and rhs.shape[1]
        is_allowed = self.error and self.shards.num_ranks == 1 and self.shards.backend in SPLIT_COMPANIONS
        if not (is_allowed and is_large and a.isfinite().all()):
            return None
        split = choose_split(
            self.function, coefficients, b, a, self.shards.dense_speed, self.shards.room_for("grid", CPU)
        )
        out = (
            None
            if split is None
            else split.product(rhs.detach().cpu().T.double().contiguous().numpy(), self.error)
        )
        return None if out is None else torch.from_numpy(out).T.to(a.device)

    def _product(self, coefficients: Tensor, a: Tensor, b: Tensor, rhs: Tensor) -> Tensor:
        if self.few is not None and self.few.serves(a):
            return self.few.product(a, rhs)
        if (out := self._split_product(coefficients, a, b, rhs)) is not None:
            return out
        is_large = min(len(a), len(b)) >= _WORTH_COMPENSATING

        def work(backend: Backend, tile: _Tile, scale: float) -> tuple[Tensor, Tensor]:
            out = tile.a.new_zeros(rhs.shape[1], len(tile.a))
            if is_large and may_compensate(self.dtype, self.rounding, scale, self.shards.has_slow_float64):
                multiply = backend.compensated_multiplier(tile.a)
            else:
                multiply = backend.multiplier(tile.a, self.dtype)
            multiply(out, tile.b, tile.right, below_rounding(scale, self.dtype))
            return out.T, out.new_zeros(())

        return self._spread(coefficients, _Tile(a, b, a[:, :0], rhs), rhs.shape[1], work)[0]

    def _gradient(
        self, coefficients: Tensor, a: Tensor, b: Tensor, left: Tensor, right: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients of sum(left * (K(a, b) @ right)) in `a` and in the coefficients."""

        def work(backend: Backend, tile: _Tile, scale: float) -> tuple[Tensor, Tensor]:
            return backend.gradient(*tile, self.dtype, below_rounding(scale, self.dtype))

        return self._spread(coefficients, _Tile(a, b, left, right), a.shape[1], work)

    def _differentiable_gradients(
        self, cotangent: Tensor, tensors: tuple[Tensor, ...], needed: tuple[bool, ...]
    ) -> Gradients:
        """The gradients of `multiply` in its four arguments, in plain torch, which can go further."""

        def tile(coefficients: Tensor, u: Tensor, v: Tensor, weights: Tensor) -> Tensor:
            return self.function.evaluate(coefficients, u, v) @ weights.double()

        coefficients, a, b, rhs = tensors
        width = _TORCH_ENTRIES // max(1, min(len(a), _TORCH_ROWS))
        pieces = [[coefficients], a.split(_TORCH_ROWS), b.split(width), rhs.split(width)]
        totals = [[torch.zeros_like(piece) for piece in own] for own in pieces]
        for row, part in enumerate(cotangent.split(_TORCH_ROWS)):
            for column in range(len(pieces[2])):
                places = (0, row, column, column)
                arguments = [own[place] for own, place in zip(pieces, places, strict=True)]
                gradients = pull_back(tile, part, arguments, needed)
                for total, place, gradient in zip(totals, places, gradients, strict=True):
                    if gradient is not None:
                        total[place] = total[place] + gradient
        return tuple(torch.cat(own) if wanted else None for own, wanted in zip(totals, needed, strict=True))


class _Multiply(torch.autograd.Function):
    """The autograd function behind `KernelProducts.multiply`."""

    @staticmethod
    def forward(
        ctx: Any, products: KernelProducts, coefficients: Tensor, a: Tensor, b: Tensor, rhs: Tensor
    ) -> Tensor:
        ctx.products = products
        ctx.save_for_backward(coefficients, a, b, rhs)
        return products._product(coefficients, a, b, rhs)

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        products, tensors = ctx.products, ctx.saved_tensors
        if torch.is_grad_enabled():  # The caller wants to differentiate again.
            return None, *products._differentiable_gradients(cotangent, tensors, ctx.needs_input_grad[1:])
        coefficients, a, b, rhs = tensors
        _, needs_coefficients, needs_a, needs_b, needs_rhs = ctx.needs_input_grad
        in_a = in_b = in_coefficients = in_rhs = None
        if needs_a or needs_coefficients:
            in_a, in_coefficients = products._gradient(coefficients, a, b, cotangent, rhs)
        if needs_b:
            in_b, _ = products._gradient(coefficients, b, a, rhs, cotangent)
        if needs_rhs:
            in_rhs = (
                replace(products, error=0.0, few=None)._product(coefficients, b, a, cotangent).to(rhs.dtype)
            )
        return None, in_coefficients, in_a, in_b, in_rhs
