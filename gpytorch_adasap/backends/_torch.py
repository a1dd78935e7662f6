"""The back end for any kernel on any device: torch, one tile at a time."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..kernels._formula import Formula, evaluate
from ._protocol import Backend, Multiplier


class TorchBackend(Backend):
    """Calls `evaluate(coefficients, a, b)` on tiles, and gets its gradients from autograd."""

    name = "torch"

    def __init__(
        self, evaluate: Callable[[Tensor, Tensor, Tensor], Tensor], coefficients: Tensor, values_held: int = 1
    ) -> None:
        """`evaluate` holds so many values for each entry."""
        self._evaluate, self._coefficients, self._values_held = evaluate, coefficients.detach(), values_held

    def _tiles(self, a: Tensor, b: Tensor) -> Iterator[tuple[slice, slice]]:
        # A CPU tile should stay in cache.
        entries = (1 << 18 if a.device.type == "cpu" else 1 << 23) // max(1, self._values_held // 8)
        width = max(1, min(len(b), max(int(entries**0.5), entries // max(1, len(a)))))
        height = max(1, entries // width)
        for row in range(0, len(a), height):
            for column in range(0, len(b), width):
                yield slice(row, row + height), slice(column, column + width)

    def _entries(self, a: Tensor, b: Tensor) -> Tensor:
        """Of a tile that needs no gradient."""
        return self._evaluate(self._coefficients.to(a.dtype), a, b)

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        return functools.partial(self._accumulate, targets.to(dtype))

    @torch.no_grad()
    def _accumulate(
        self,
        targets: Tensor,
        out: Tensor,
        sources: Tensor,
        rhs: Tensor,
        negligible: float,
        rounding: float = 0.0,
    ) -> None:
        sources, rhs = sources.to(targets.dtype), rhs.to(targets.dtype)
        for rows, columns in self._tiles(targets, sources):
            out[:, rows].add_((self._entries(targets[rows], sources[columns]).to(rhs) @ rhs[columns]).T)

    @torch.no_grad()
    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        out = a.new_empty(len(a), len(b), dtype=dtype)
        for rows, columns in self._tiles(a, b):
            out[rows, columns] = self._entries(a[rows], b[columns])
        return out

    @torch.enable_grad()
    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        in_points, in_coefficients = torch.zeros_like(a), torch.zeros_like(self._coefficients)
        a, b, left, right = (t.detach().to(dtype) for t in (a, b, left, right))
        coefficients = self._coefficients.to(dtype).clone().requires_grad_()
        for rows, columns in self._tiles(a, b):
            points = a[rows].requires_grad_()
            tile = self._evaluate(coefficients, points, b[columns])
            if tile.requires_grad:
                weights = left[rows] @ right[columns].T
                parts = torch.autograd.grad(tile, (points, coefficients), weights, materialize_grads=True)
                in_points[rows] += parts[0]
                in_coefficients += parts[1]
        return in_points, in_coefficients


def formula_backend(formula: Formula, coefficients: Tensor) -> Backend:
    return TorchBackend(functools.partial(evaluate, formula), coefficients)
