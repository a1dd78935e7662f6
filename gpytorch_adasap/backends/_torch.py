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

    def __init__(self, evaluate: Callable[[Tensor, Tensor, Tensor], Tensor], coefficients: Tensor) -> None:
        self._evaluate, self._coefficients = evaluate, coefficients.detach()

    def _tiles(self, a: Tensor, b: Tensor) -> Iterator[tuple[slice, slice]]:
        # Some kernels hold a value for each feature of each entry. A CPU tile should stay in cache.
        entries = (1 << 18 if a.device.type == "cpu" else 1 << 23) // max(1, a.shape[1] // 8)
        width = max(1, min(len(b), max(int(entries**0.5), entries // max(1, len(a)))))
        height = max(1, entries // width)
        for row in range(0, len(a), height):
            for column in range(0, len(b), width):
                yield slice(row, row + height), slice(column, column + width)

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
        coefficients, sources, rhs = (t.to(targets.dtype) for t in (self._coefficients, sources, rhs))
        for rows, columns in self._tiles(targets, sources):
            out[:, rows].add_(
                (self._evaluate(coefficients, targets[rows], sources[columns]) @ rhs[columns]).T
            )

    @torch.no_grad()
    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        out = a.new_empty(len(a), len(b), dtype=dtype)
        for rows, columns in self._tiles(a, b):
            out[rows, columns] = self._evaluate(self._coefficients, a[rows], b[columns])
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
