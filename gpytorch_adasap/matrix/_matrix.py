"""K + D as the solvers see it: blocks, and products with some of its columns.

K is symmetric, so the product with a block of columns evaluates the paper's block row. Each shard takes
its own part of that row, and only block-sized tensors move.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..backends._choice import choose_backend, choose_split
from ..backends._kdtree import KdTree
from ..backends._protocol import Multiplier
from ..kernels._function import KernelFunction
from ._columns import Columns, LocatedRows, Placement
from ._shards import Shards
from ._split_product import SplitProduct

STREAMED_ROWS = 1 << 20  # Rows of another shard that visit a device at once.
_LEAST_NOISE = 1e-13  # Of the kernel's scale. Float64 resolves no less.


class KernelMatrix:
    """Rows are numbered as the user's. Small tensors go in and come out on the main device.

    `scale` is the kernel's largest variance, against which noise and rounding are measured.
    """

    def __init__(
        self,
        function: KernelFunction,
        points: Tensor,
        coefficients: Tensor,
        noise: Tensor,
        shards: Shards,
        may_split: bool = False,
    ) -> None:
        self.function, self.shards, self.size = function, shards, len(points)
        self.points, self.coefficients = points.detach(), coefficients.detach()
        self.noise = noise.detach().double()
        self.least_noise = float(self.noise.min())
        sample = self.points[:: max(1, self.size // 256)]
        self.scale = float(function.paired(self.coefficients, sample, sample).abs().max())
        self._backends = [
            choose_backend(function, coefficients, d, shards.devices.count(d)) for d in shards.devices
        ]
        self._main_backend = choose_backend(function, coefficients, shards.main_device)
        self.can_skip = self._main_backend.can_skip(self.points, 1e-9 * self.scale)
        self._may_split, self._is_sorted = may_split, self.can_skip or may_split
        self.placement = Placement(self.tree_order if self._is_sorted else np.arange(self.size), shards)
        # With each local shard's rows as targets.
        self._multipliers: dict[torch.dtype, list[Multiplier]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "split"} | {"_multipliers": {}}

    @cached_property
    def split(self) -> SplitProduct | None:
        """The near-linear product, if it is allowed and can serve the kernel."""
        if not self._may_split:
            return None
        points = self.points.cpu()[torch.from_numpy(self.tree_order)]
        kernel = choose_split(
            self.function, self.coefficients, points, None, self.shards.dense_speed, is_sorted=True
        )
        return None if kernel is None else SplitProduct(kernel, self.placement, self.noise)

    @property
    def backend_name(self) -> str:
        return "+".join(dict.fromkeys(backend.name for backend in self._backends))

    @cached_property
    def geometry(self) -> ndarray:
        """The points, in coordinates in which near ones are strongly correlated."""
        return self.function.geometry(self.points).cpu().numpy()

    @cached_property
    def tree_order(self) -> ndarray:
        return KdTree.build(self.geometry).order

    @cached_property
    def _shard_points(self) -> list[Tensor]:
        if self.shards.count == 1 and not self._is_sorted:
            return [self.points.to(self.shards.main_device)]
        return [
            self.points[rows].to(d) for rows, d in zip(self.placement.rows, self.shards.devices, strict=True)
        ]

    def points_at(self, rows: ndarray) -> Tensor:
        return self.points.index_select(0, torch.from_numpy(rows).to(self.points.device)).to(
            self.shards.main_device
        )

    def noise_at(self, rows: ndarray) -> Tensor:
        return self.noise.index_select(0, torch.from_numpy(rows).to(self.noise.device)).to(
            self.shards.main_device
        )

    def precisions(self) -> Tensor:
        """One over each row's noise, as far as float64 resolves it."""
        return 1 / self.noise.clamp(min=max(_LEAST_NOISE * self.scale, 1e-300))

    def variances_at(self, points: ndarray) -> ndarray:
        """The prior variance at any points on the CPU."""
        here = torch.from_numpy(points)
        return self.function.paired(self.coefficients.cpu(), here, here).numpy()

    def block(self, rows: ndarray, columns: ndarray, dtype: torch.dtype) -> Tensor:
        """Entries of K, without the noise."""
        return self._main_backend.block(self.points_at(rows), self.points_at(columns), dtype)

    def square(self, rows: ndarray, dtype: torch.dtype) -> Tensor:
        """A diagonal block of K + D."""
        block = self.block(rows, rows, dtype)
        block.diagonal().add_(self.noise_at(rows))
        return block

    def factoriser(
        self, pivots: ndarray, pivot_factor: Tensor, block_size: int, dtype: torch.dtype
    ) -> Callable[[list[ndarray]], list[Tensor]] | None:
        """From blocks of rows to the unchecked factors of their Schur complements, if the back end can."""
        factorise = self._main_backend.factoriser(self.points_at(pivots), pivot_factor, block_size, dtype)
        if factorise is None:
            return None

        def factors(blocks: list[ndarray]) -> list[Tensor]:
            sizes = [len(rows) for rows in blocks]
            rows = np.concatenate([np.resize(rows, max(sizes)) for rows in blocks])
            shape = len(blocks), max(sizes)
            return factorise(self.points_at(rows).view(*shape, -1), self.noise_at(rows).view(shape), sizes)

        return factors

    def block_product(
        self, rows: ndarray, columns: ndarray, dtype: torch.dtype
    ) -> Callable[[Tensor], Tensor]:
        """Multiplies by K[rows, columns], on this rank alone."""
        accumulate, sources = (
            self._main_backend.multiplier(self.points_at(rows), dtype),
            self.points_at(columns),
        )

        def multiply(values: Tensor) -> Tensor:
            out = values.new_zeros(values.shape[1], len(rows), dtype=torch.float64)
            accumulate(out, sources, values, 0.0)
            return out.T

        return multiply

    def sketch(self, rows: ndarray, values: Tensor, dtype: torch.dtype) -> Tensor:
        """K[rows, rows] @ values, with the rows split among the shards."""
        shards, points = self.shards, self.points_at(rows)
        cuts = [slice(own, None, shards.count) for own in shards.local]

        def work(index: int) -> Tensor:
            backend, sources = self._backends[index], points.to(shards.devices[index])
            targets = sources[cuts[index]]
            part = sources.new_zeros(values.shape[1], len(targets))
            if len(targets):
                backend.multiplier(targets, dtype)(part, sources, values.to(part.device), 0.0)
            return part.T.to(shards.main_device)

        out = torch.zeros_like(values, dtype=torch.float64)
        for cut, part in zip(cuts, shards.on_each_device(work), strict=True):
            out[cut] = part
        return shards.all_reduce(out)

    def subtract_columns(
        self,
        targets: Sequence[tuple[Columns, float]],
        located: LocatedRows,
        values: Tensor,
        dtype: torch.dtype,
        negligible: float = 0.0,
        rounding: float = 0.0,
    ) -> None:
        """From each target, subtract its multiple of (K + D)[:, located.rows] @ values.

        The last two arguments are those of a `Multiplier`.
        """
        if dtype not in self._multipliers:
            pairs = zip(self._backends, self._shard_points, strict=True)
            self._multipliers[dtype] = [backend.multiplier(points, dtype) for backend, points in pairs]
        sources, direct = self.points_at(located.rows), len(targets) == 1
        rhs = values * (-targets[0][1] if direct else -1.0)

        def work(index: int) -> None:
            first = targets[0][0].parts[index]
            if first.numel():
                out = first if direct else torch.zeros_like(first)
                moved = sources.to(out.device), rhs.to(out.device)
                self._multipliers[dtype][index](out, *moved, negligible, rounding)
                for columns, factor in () if direct else targets:
                    columns.parts[index].add_(out, alpha=factor)

        self.shards.on_each_device(work)
        noisy = self.noise_at(located.rows)[:, None] * values
        for columns, factor in targets:
            columns.add_at(located, -factor * noisy)

    def subtract_product(
        self, target: Columns, weights: Columns, dtype: torch.dtype, negligible: float = 0.0
    ) -> Columns:
        """target -= (K + D) @ weights, skipping what is `negligible` or below the rounding of `dtype`."""
        negligible = max(negligible, below_rounding(self.scale, dtype))
        whole = weights.collect(self.points.device)
        for first in range(0, self.size, STREAMED_ROWS):
            rows = np.arange(first, min(first + STREAMED_ROWS, self.size))
            values = whole[first : first + STREAMED_ROWS].to(self.shards.main_device)
            located = self.placement.locate(rows)
            self.subtract_columns([(target, 1.0)], located, values, dtype, negligible)
        return target

    def product(
        self, weights: Columns, dtype: torch.dtype, error: float = 0.0, products: float = 1
    ) -> Columns:
        """(K + D) @ weights. The last two arguments are those of `split`, which is tried first."""
        if self.split and (image := self.split(weights, error, products)) is not None:
            return image
        return self.subtract_product(weights.zeros_like(), weights, dtype).mul_(-1.0)

    def rows_product(self, located: LocatedRows, weights: Columns) -> Tensor:
        """(K + D)[located.rows] @ weights, in float64."""
        targets = self.points_at(located.rows)

        def work(index: int) -> Tensor:
            backend, sources = self._backends[index], self._shard_points[index]
            out = sources.new_zeros(weights.width, len(targets))
            if len(sources):
                accumulate = backend.multiplier(targets.to(sources.device), torch.float64)
                accumulate(out, sources, weights.parts[index].T, 0.0)
            return out.T.to(self.shards.main_device)

        total = self.shards.all_reduce(torch.stack(self.shards.on_each_device(work)).sum(0))
        return total + self.noise_at(located.rows)[:, None] * weights.take(located)


def below_rounding(scale: float, dtype: torch.dtype) -> float:
    """Entries this small matter less to a product than the rounding of the large ones."""
    return scale * torch.finfo(dtype).eps / 32
