"""K + D as the solvers see it: blocks, and products with some of its columns.

K is symmetric, so the product with a block of columns evaluates the paper's block row. Each shard takes
its own part of that row, and only block-sized tensors move.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..kernels._function import KernelFunction
from ..kernels._ordering import KdTree
from ._columns import TILE, Columns, Placement, Route
from ._team import Team

STREAMED_ROWS = 1 << 20  # Rows of another shard that visit a device at once.


class KernelMatrix:
    """Rows are numbered as the user's. Small tensors go in and come out on the home device."""

    def __init__(
        self, function: KernelFunction, points: Tensor, coefficients: Tensor, noise: Tensor, team: Team
    ) -> None:
        self.function, self.team, self.size = function, team, len(points)
        self.points, self.coefficients = points.detach(), coefficients.detach()
        self.noise = noise.detach().double()
        self.least_noise = float(self.noise.min())
        sample = self.points[:: max(1, self.size // 256)]
        self.scale = float(function.paired(self.coefficients, sample, sample).abs().max())
        self._engines = [function.engine(coefficients, d, team.devices.count(d)) for d in team.devices]
        self._home_engine = function.engine(coefficients, team.home)
        self.can_skip = self._home_engine.can_skip(self.points, 1e-9 * self.scale)
        self.placement = Placement(self.tree_order if self.can_skip else np.arange(self.size), team)
        self._prepared: dict[torch.dtype, list[Any]] = {}
        self.workspace: dict[Any, Any] = {}  # What a solver keeps for later solves with this matrix.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"workspace": {}, "_prepared": {}}

    @cached_property
    def geometry(self) -> ndarray:
        return self.function.geometry(self.points).cpu().numpy()

    @cached_property
    def tree_order(self) -> ndarray:
        return KdTree.build(self.geometry, TILE).order

    @cached_property
    def _shard_points(self) -> list[Tensor]:
        if self.team.shards == 1 and not self.can_skip:
            return [self.points.to(self.team.home)]
        return [
            self.points[rows].to(d) for rows, d in zip(self.placement.rows, self.team.devices, strict=True)
        ]

    def points_at(self, rows: ndarray) -> Tensor:
        return self.points.index_select(0, torch.from_numpy(rows).to(self.points.device)).to(self.team.home)

    def noise_at(self, rows: ndarray) -> Tensor:
        return self.noise.index_select(0, torch.from_numpy(rows).to(self.noise.device)).to(self.team.home)

    def block(self, rows: ndarray, columns: ndarray, dtype: torch.dtype) -> Tensor:
        """Entries of K, without the noise."""
        return self._home_engine.block(self.points_at(rows), self.points_at(columns), dtype)

    def square(self, rows: ndarray, dtype: torch.dtype) -> Tensor:
        """A diagonal block of K + D."""
        block = self.block(rows, rows, dtype)
        block.diagonal().add_(self.noise_at(rows))
        return block

    def factoriser(
        self, pivots: ndarray, pivot_factor: Tensor, block_size: int, dtype: torch.dtype
    ) -> Callable[[list[ndarray]], list[Tensor]] | None:
        """From blocks of rows to the unchecked factors of their Schur complements, if the back end can."""
        factorise = self._home_engine.factoriser(self.points_at(pivots), pivot_factor, block_size, dtype)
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
        engine, sources = self._home_engine, self.points_at(columns)
        prepared = engine.prepare(self.points_at(rows), dtype)

        def multiply(values: Tensor) -> Tensor:
            out = values.new_zeros(values.shape[1], len(rows), dtype=torch.float64)
            engine.accumulate(out, prepared, sources, values, 0.0)
            return out.T

        return multiply

    def sketch(self, rows: ndarray, values: Tensor, dtype: torch.dtype) -> Tensor:
        """K[rows, rows] @ values, with the rows split among the shards."""
        team, points = self.team, self.points_at(rows)
        cuts = [slice(own, None, team.shards) for own in team.own_shards]

        def work(index: int) -> Tensor:
            engine, sources = self._engines[index], points.to(team.devices[index])
            targets = sources[cuts[index]]
            part = sources.new_zeros(values.shape[1], len(targets))
            if len(targets):
                engine.accumulate(part, engine.prepare(targets, dtype), sources, values.to(part.device), 0.0)
            return part.T.to(team.home)

        out = torch.zeros_like(values, dtype=torch.float64)
        for cut, part in zip(cuts, team.each(work), strict=True):
            out[cut] = part
        return team.sum(out)

    def subtract_columns(
        self,
        targets: Sequence[tuple[Columns, float]],
        route: Route,
        values: Tensor,
        dtype: torch.dtype,
        negligible: float = 0.0,
    ) -> None:
        """From each target, subtract its multiple of (K + D)[:, route.rows] @ values."""
        if dtype not in self._prepared:
            pairs = zip(self._engines, self._shard_points, strict=True)
            self._prepared[dtype] = [engine.prepare(points, dtype) for engine, points in pairs]
        sources, direct = self.points_at(route.rows), len(targets) == 1
        rhs = values * (-targets[0][1] if direct else -1.0)

        def work(index: int) -> None:
            first = targets[0][0].parts[index]
            if first.numel():
                out = first if direct else torch.zeros_like(first)
                moved = sources.to(out.device), rhs.to(out.device)
                self._engines[index].accumulate(out, self._prepared[dtype][index], *moved, negligible)
                for columns, factor in () if direct else targets:
                    columns.parts[index].add_(out, alpha=factor)

        self.team.each(work)
        noisy = self.noise_at(route.rows)[:, None] * values
        for columns, factor in targets:
            columns.add_at(route, -factor * noisy)

    def subtract_product(
        self, target: Columns, weights: Columns, dtype: torch.dtype, negligible: float = 0.0
    ) -> Columns:
        """target -= (K + D) @ weights, skipping what is `negligible` or below the rounding of `dtype`."""
        negligible = max(negligible, below_rounding(self.scale, dtype))
        whole = weights.collect(self.points.device)
        for first in range(0, self.size, STREAMED_ROWS):
            rows = np.arange(first, min(first + STREAMED_ROWS, self.size))
            values = whole[first : first + STREAMED_ROWS].to(self.team.home)
            route = self.placement.route(rows)
            self.subtract_columns([(target, 1.0)], route, values, dtype, negligible)
        return target

    def product(self, weights: Columns, dtype: torch.dtype) -> Columns:
        """(K + D) @ weights."""
        return self.subtract_product(weights.zeros_like(), weights, dtype).mul_(-1.0)

    def rows_product(self, route: Route, weights: Columns) -> Tensor:
        """(K + D)[route.rows] @ weights, in float64."""
        targets = self.points_at(route.rows)

        def work(index: int) -> Tensor:
            engine, sources = self._engines[index], self._shard_points[index]
            out = sources.new_zeros(weights.width, len(targets))
            if len(sources):
                prepared = engine.prepare(targets.to(sources.device), torch.float64)
                engine.accumulate(out, prepared, sources, weights.parts[index].T, 0.0)
            return out.T.to(self.team.home)

        total = self.team.sum(torch.stack(self.team.each(work)).sum(0))
        return total + self.noise_at(route.rows)[:, None] * weights.take(route)


def below_rounding(scale: float, dtype: torch.dtype) -> float:
    """Entries this small matter less to a product than the rounding of the large ones."""
    return scale * torch.finfo(dtype).eps / 32
