"""The back end of a `DerivativeKernel`: compiled loops on a CPU, and otherwise torch's matrix products."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels._derivatives import DerivativeKernel, Radials
from ._folded import FoldedBackend, Part
from ._protocol import Backend, Multiplier
from ._torch import TorchBackend

_LEAST_SIDE = 32


def _sums(radials: Radials, u: Tensor, v: Tensor, table: Tensor) -> Tensor:
    """The values and gradients at u, for weights at v. Both are of shape (places, 1 + inputs, columns)."""
    (f, g, h), values, slopes = radials, table[:, 0], table[:, 1:]
    own = (slopes * v[..., None]).sum(1)
    along = torch.addmm(-own.T.flatten(), u, slopes.permute(1, 2, 0).flatten(1)).view(len(u), -1, len(v))
    pulls = (along * h[:, None]).addcmul_(g[:, None], values.T.contiguous(), value=-1) @ pad(
        v, (1, 0), value=1.0
    )
    spread = (g @ slopes.flatten(1)).view(len(u), *slopes.shape[1:])
    level = f @ values + g @ own - (spread * u[..., None]).sum(1)
    return torch.cat([level[:, None], pulls[..., 1:].mT - u[..., None] * pulls[:, None, :, 0] - spread], 1)


class _AmongPlaces:
    """A `PlaceBackend`. A column costs a few operations for each input and pair of places."""

    def __init__(self, function: DerivativeKernel, coefficients: Tensor, is_compiled: bool) -> None:
        self._function, self._coefficients, self._is_compiled = function, coefficients, is_compiled

    def _tiles(self, a: Tensor, b: Tensor, columns: int) -> Iterator[tuple[slice, slice]]:
        side = max(_LEAST_SIDE, int(((1 << 20 if a.is_cpu else 1 << 25) / (columns + 3)) ** 0.5))
        for row in range(0, len(a), side):
            for column in range(0, len(b), side):
                yield slice(row, row + side), slice(column, column + side)

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        return partial(self._accumulate, targets)

    @torch.no_grad()
    def _accumulate(
        self, a: Tensor, out: Tensor, b: Tensor, rhs: Tensor, negligible: float, rounding: float = 0.0
    ) -> None:
        function, table = self._function, rhs.unflatten(1, (self._function.tasks, -1))
        if self._is_compiled:
            from .cpu.products._derivatives import derivative_sums  # Importing numba takes a noticeable time.

            out += derivative_sums(function.profile, float(self._coefficients), a, b, table).flatten(1).T
            return
        for rows, columns in self._tiles(a, b, table.shape[2]):
            u, v = a[rows], b[columns]
            out[:, rows] += (
                _sums(function.radials(self._coefficients, u, v), u, v, table[columns]).flatten(1).T
            )

    @torch.enable_grad()
    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        left, right = (side.unflatten(1, (self._function.tasks, -1)) for side in (left, right))
        in_places, scale = torch.zeros_like(a), self._coefficients.clone().requires_grad_()
        in_scale = torch.zeros_like(self._coefficients)
        for rows, columns in self._tiles(a, b, 2 * left.shape[2]):
            u, v = a[rows].requires_grad_(), b[columns]
            sums = _sums(self._function.radials(scale, u, v), u, v, right[columns])
            found = torch.autograd.grad(sums, (u, scale), left[rows])
            in_places[rows] += found[0]
            in_scale += found[1]
        return in_places, in_scale


class _CompiledEntries(TorchBackend):
    name = "numba"

    def __init__(self, function: DerivativeKernel, coefficients: Tensor) -> None:
        super().__init__(function.evaluate, coefficients)
        self._profile = function.profile

    def _entries(self, a: Tensor, b: Tensor) -> Tensor:
        from .cpu.products._derivatives import derivative_block

        return derivative_block(self._profile, float(self._coefficients), a, b)

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        return self._entries(a, b).to(dtype)


def derivative_backend(function: DerivativeKernel, coefficients: Tensor, is_compiled: bool) -> Backend:
    inputs, places = function.num_inputs, _AmongPlaces(function, coefficients, is_compiled)
    plain = (
        _CompiledEntries(function, coefficients)
        if is_compiled
        else TorchBackend(function.evaluate, coefficients)
    )
    part = Part(places, list(range(inputs)), slice(inputs, None), [0])
    return FoldedBackend(plain, lambda: [part], function.tasks, 1)
