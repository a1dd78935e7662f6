"""K + D as the solvers see it: blocks, and products with some of its columns.

K is symmetric, so the product with a block of columns evaluates the paper's block row. Each shard takes
its own part of that row, and only block-sized tensors move.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..backends._batched_factors import inverse_factors
from ..backends._choice import choose_backend
from ..backends._kdtree import KdTree
from ..backends._protocol import Backend, Multiplier
from ..kernels._function import KernelFunction
from ..policy._precision import (
    RESOLVED_NOISE,
    Work,
    below_rounding,
    dtype_for,
    factor_floor,
    harmless_rounding,
    may_compensate,
    suits_float32,
)
from ..support._block_factor import BlockFactor
from ..support._devices import send
from ._columns import Columns, LocatedRows, Placement, own_rows
from ._noise import Noise
from ._shards import Shards

_STREAMED_ROWS = 1024, 1 << 20  # The fewest and the most.
_BY_BLOCKS, _BLOCK = 1 << 17, 1024  # Rows up to which `rows_product` may form blocks, and those of each.


def streamed_rows(shards: Shards, columns: int) -> int:
    """How many rows, of so many float64 columns, visit a device at once."""
    return min(max(_STREAMED_ROWS[0], shards.room_for("streamed rows") // (8 * columns)), _STREAMED_ROWS[1])


class KernelMatrix:
    """Rows are numbered as the user's. Small tensors go in and come out on the main device.

    `scale` is the kernel's largest variance, against which noise and rounding are measured.
    """

    def __init__(
        self,
        function: KernelFunction,
        points: Tensor,
        coefficients: Tensor,
        noise: Noise,
        shards: Shards,
        in_tree_order: bool = False,
    ) -> None:
        """Shards hold their rows `in_tree_order` if asked to, or if that lets products skip entries."""
        self.function, self.shards, self.size = function, shards, len(points)
        self.points, self.coefficients, self.noise = points.detach(), coefficients.detach(), noise.detached()
        self.scale = function.largest_variance(self.coefficients, self.points)
        self._backends = shards.backends(function, coefficients)
        self._main_backend = choose_backend(function, coefficients, shards.main_device, 1, shards.backend)
        self.can_skip = self._main_backend.can_skip(self.points, 1e-9 * self.scale)
        self._is_sorted = self.can_skip or in_tree_order
        order = self.tree_order if self._is_sorted else np.arange(self.size)
        self.placement = Placement(order, shards, points.device)
        # With each local shard's rows as targets.
        self._multipliers: dict[tuple[torch.dtype, bool], list[Multiplier]] = {}

    def backend_on(self, device: torch.device) -> Backend:
        """For work that has the device to itself."""
        if device == self.shards.main_device:
            return self._main_backend
        return choose_backend(self.function, self.coefficients, device, 1, self.shards.backend)

    @property
    def backend_name(self) -> str:
        return "+".join(dict.fromkeys(backend.name for backend in self._backends))

    @cached_property
    def geometry(self) -> ndarray:
        """The points, in coordinates in which near ones are strongly correlated."""
        return self.function.geometry(self.points).cpu().numpy()

    @cached_property
    def site_scales(self) -> Tensor:
        return self.function.site_scales(self.points)

    @cached_property
    def site_geometry(self) -> ndarray:
        """The points, in coordinates in which a row can stand in for those near it."""
        return (
            self.geometry if (self.site_scales == 1).all() else (self.points * self.site_scales).cpu().numpy()
        )

    @cached_property
    def tree_order(self) -> ndarray:
        return KdTree.build(self.geometry).order

    def _dealt_out(self, table: Tensor) -> list[Tensor]:
        if self.shards.count == 1 and not self._is_sorted:
            return [table.to(self.shards.main_device)]
        return [table[rows].to(d) for rows, d in zip(self.placement.rows, self.shards.devices, strict=True)]

    @cached_property
    def _shard_points(self) -> list[Tensor]:
        return self._dealt_out(self.points)

    @cached_property
    def _shard_noise(self) -> list[Noise]:
        pairs = zip(self.placement.rows, self.shards.devices, strict=True)
        return [self.noise.at(rows).to(device) for rows, device in pairs]

    def _rows_of(self, table: Tensor, rows: ndarray | LocatedRows) -> Tensor:
        return table.index_select(0, send(_index(rows), table.device))

    def points_at(self, rows: ndarray | LocatedRows) -> Tensor:
        return send(self._rows_of(self.points, rows), self.shards.main_device)

    def noise_at(self, rows: ndarray | LocatedRows) -> Noise:
        return self.noise.at(_index(rows)).to(self.shards.main_device)

    def resolved_noise(self) -> Noise:
        """The noise, raised where it is less than float64 resolves."""
        return self.noise.at_least(RESOLVED_NOISE * self.scale)

    def precisions(self) -> Tensor:
        """One over each row's resolved noise."""
        return 1 / self.resolved_noise().variances

    def dtype_for(self, work: Work) -> torch.dtype:
        return dtype_for(work, self.noise.least, self.scale, self.shards.has_slow_float64)

    @property
    def may_estimate_in_float32(self) -> bool:
        """Whether that is worth a try, for work whose rounding is judged afterwards, or matters little."""
        return (
            self.shards.has_slow_float64 and self.function.is_stable_in_float32 and suits_float32(self.scale)
        )

    def variances_at(self, points: ndarray) -> ndarray:
        """The prior variance at any points on the CPU."""
        here = torch.from_numpy(points)
        return self.function.paired(self.coefficients.cpu(), here, here).numpy()

    def bending(self, low: Tensor, middle: Tensor, high: Tensor) -> ndarray:
        """The prior variance of the function at `middle` less its mean at two ends, for points on the CPU."""
        terms = (1, middle, middle), (0.25, low, low), (0.25, high, high), (0.5, low, high)
        pairs, coefficients = (*terms, (-1, low, middle), (-1, high, middle)), self.coefficients.cpu()
        return np.asarray(sum(c * self.function.paired(coefficients, a, b).numpy() for c, a, b in pairs))

    def block(self, rows: ndarray, columns: ndarray, dtype: torch.dtype) -> Tensor:
        """Entries of K, without the noise."""
        return self._main_backend.block(self.points_at(rows), self.points_at(columns), dtype)

    def square(self, rows: ndarray, dtype: torch.dtype) -> Tensor:
        """A diagonal block of K + D."""
        return self.noise_at(rows).add_to(self.block(rows, rows, dtype))

    def factoriser(
        self, pivots: ndarray, pivot_factor: Tensor, block_size: int, dtype: torch.dtype, device: torch.device
    ) -> Callable[[list[LocatedRows]], list[BlockFactor]] | None:
        """From blocks of rows to the unchecked factors of their Schur complements, if `device` can batch."""
        backend, pivot_points = self.backend_on(device), send(self.points_at(pivots), device)
        pivot_factor = send(pivot_factor, device)
        factorise = backend.factoriser(pivot_points, pivot_factor, block_size, dtype)
        if inverts := factorise is None and device.type == "cuda":
            factorise = partial(inverse_factors, backend, pivot_points, pivot_factor.to(dtype))
        if factorise is None:
            return None

        def factors(blocks: list[LocatedRows]) -> list[BlockFactor]:
            longest = max(sizes := [len(block.rows) for block in blocks])
            pieces = [(b.in_data, b.in_data[:1].expand(longest - len(b.rows))) for b in blocks]
            padded = torch.cat([piece for pair in pieces for piece in pair]).view(len(blocks), longest)
            points, noise = (send(table[padded], device) for table in (self.points, self.noise.variances))
            noise = noise.clamp(min=factor_floor(self.scale, dtype))
            return [BlockFactor(triangle, inverts) for triangle in factorise(points, noise, sizes)]

        return factors

    def _may_compensate(self, dtype: torch.dtype, rounding: float) -> bool:
        return may_compensate(dtype, rounding, self.scale, self.shards.has_slow_float64)

    def _multiplier(
        self, backend: Backend, targets: Tensor, dtype: torch.dtype, rounding: float
    ) -> Multiplier:
        if self._may_compensate(dtype, rounding):
            return backend.compensated_multiplier(targets)
        return backend.multiplier(targets, dtype)

    @property
    def harmless_rounding(self) -> float:
        """For float64 products that steer a solver or predict. It is 0 where nothing would be gained."""
        return harmless_rounding(self.noise.least, self.size) * self.shards.has_slow_float64

    def block_multiplier(
        self, rows: ndarray | LocatedRows, dtype: torch.dtype, rounding: float = 0.0
    ) -> Multiplier:
        """For products with some rows of K, on this rank's main device alone."""
        return self._multiplier(self._main_backend, self.points_at(rows), dtype, rounding)

    def local_rows_product(self, rows: ndarray, weights: Tensor) -> Tensor:
        """(K + D)[rows] @ weights in float64, on this rank's main device alone."""
        image = self.noise_at(rows).multiply(weights[rows]).T.contiguous()
        self.block_multiplier(rows, torch.float64)(image, self.points.to(weights.device), weights, 0.0)
        return image.T

    def sketch(self, rows: ndarray, values: Tensor, dtype: torch.dtype) -> Tensor:
        """K[rows, rows] @ values, with the rows split among the shards."""
        shards = self.shards
        sources, rhs = shards.to_each(self._rows_of(self.points, rows)), shards.to_each(values)

        def work(index: int) -> Tensor:
            out = torch.zeros_like(rhs[index].T, dtype=torch.float64, memory_format=torch.contiguous_format)
            cut = slice(*(len(rows) * (shards.local[index] + end) // shards.count for end in (0, 1)))
            if len(targets := sources[index][cut]):
                part = out.new_zeros(len(out), len(targets))
                self._backends[index].multiplier(targets, dtype)(part, sources[index], rhs[index], 0.0)
                out[:, cut] = part
            return out

        return shards.all_reduce(shards.total(shards.on_each_device(work))).T

    def subtract_columns(
        self,
        targets: Sequence[tuple[Columns, float]],
        located: LocatedRows,
        values: Tensor,
        dtype: torch.dtype,
        negligible: float = 0.0,
        rounding: float = 0.0,
        weights: Sequence[tuple[Columns, float]] = (),
    ) -> None:
        """From each target, subtract its multiple of (K + D)[:, located.rows] @ values.

        `negligible` and `rounding` are a `Multiplier`'s. The `weights` gain their multiples of the values.
        """
        if (kind := (dtype, self._may_compensate(dtype, rounding))) not in self._multipliers:
            pairs = zip(self._backends, self._shard_points, strict=True)
            self._multipliers[kind] = [self._multiplier(*pair, dtype, rounding) for pair in pairs]
        sources = self.shards.to_each(self._rows_of(self.points, located))
        copies = self.shards.to_each(values)
        own, direct = own_rows(located, copies), len(targets) == 1
        triples = zip(self._shard_noise, located.offsets, own, strict=True)
        noisy = [noise.at(offsets).multiply(part) for noise, offsets, part in triples]
        for columns, factor in targets:
            columns.add_own(located, noisy, -factor)
        for columns, factor in weights:
            columns.add_own(located, own, factor)

        def work(index: int) -> None:
            first = targets[0][0].parts[index]
            if first.numel():
                out = first if direct else torch.zeros_like(first)
                rhs = first.new_empty(values.shape, dtype=dtype)  # Scaled and cast in one launch.
                torch.mul(copies[index], -targets[0][1] if direct else -1.0, out=rhs)
                self._multipliers[kind][index](out, sources[index], rhs, negligible, rounding)
                for columns, factor in () if direct else targets:
                    columns.parts[index].add_(out, alpha=factor)

        self.shards.on_each_device(work)

    def subtract_product(
        self,
        target: Columns,
        weights: Columns,
        dtype: torch.dtype,
        negligible: float = 0.0,
        rounding: float = 0.0,
    ) -> Columns:
        """target -= (K + D) @ weights, skipping what is `negligible` or below the rounding of `dtype`."""
        negligible = max(negligible, below_rounding(self.scale, dtype))
        whole = weights.collect(self.points.device)
        step = streamed_rows(self.shards, self.points.shape[1] + weights.width)
        for first in range(0, self.size, step):
            rows = np.arange(first, min(first + step, self.size))
            located, values = self.placement.locate(rows), whole[first : first + step]
            self.subtract_columns([(target, 1.0)], located, values, dtype, negligible, rounding)
        return target

    def rows_product(
        self, located: LocatedRows, weights: Columns, by_blocks: bool = False, rounding: float = 0.0
    ) -> Tensor:
        """(K + D)[located.rows] @ weights, in float64.

        `by_blocks` suits an occasional check: it is slower, but spares compiling a float64 loop.
        """
        targets = self.shards.to_each(self._rows_of(self.points, located))

        def work(index: int) -> Tensor:
            backend, sources = self._backends[index], self._shard_points[index]
            out = sources.new_zeros(weights.width, len(located.rows))
            if by_blocks and sources.is_cpu and 0 < len(sources) <= _BY_BLOCKS:
                for points, part in zip(
                    sources.split(_BLOCK), weights.parts[index].split(_BLOCK, 1), strict=True
                ):
                    out.addmm_(part, backend.block(points, targets[index], torch.float64))
            elif len(sources):
                multiply = self._multiplier(backend, targets[index], torch.float64, rounding)
                multiply(out, sources, weights.parts[index].T, 0.0)
            return out

        total = self.shards.total(self.shards.on_each_device(work)).T
        return self.shards.all_reduce(total + self.noise_at(located).multiply(weights.take_local(located)))


def _index(rows: ndarray | LocatedRows) -> Tensor:
    return rows.in_data if isinstance(rows, LocatedRows) else torch.from_numpy(rows)
