"""The back end for a user's own kernel on a CPU, which counts bits if that kernel is Tanimoto's.

GPyTorch has no such kernel, so every user has a class of their own. It is known by its values.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ._protocol import Multiplier
from ._torch import TorchBackend

_FEWEST_BITS = 32
_OFFSETS = 0.0, 1e-6, 1e-8  # That implementations add to both sides of the fraction, lest it be 0 / 0.
_TRIAL_ROWS, _AGREEMENT = 48, 1e-11
_TILE = 512


class _Bits(NamedTuple):
    words: ndarray
    counts: ndarray

    @classmethod
    def of(cls, points: Tensor) -> "_Bits | None":
        """Or None unless every row is of zeros and ones, with some ones."""
        values = points.detach().numpy()
        if values.shape[1] < _FEWEST_BITS or not np.isin(values[:1], (0, 1)).all():
            return None
        from .cpu.sparse._bits import packed  # Importing numba takes a noticeable time.

        return bits if (bits := cls(*packed(values))).counts.all() else None

    def cut(self, first: int) -> "_Bits":
        return _Bits(*(own[first : first + _TILE] for own in self))


class FingerprintBackend(TorchBackend):
    """Any other kernel, and any rows that are not fingerprints, go through torch."""

    _width = 0

    def _tile(self, a: _Bits, b: _Bits, form: tuple[float, float]) -> Tensor:
        from .cpu.sparse._bits import tanimoto

        return torch.from_numpy(tanimoto(*a, *b, *form))

    @cached_property
    @torch.no_grad()
    def _form(self) -> tuple[float, float] | None:
        """The scale and offset, if the kernel is Tanimoto's on random fingerprints of every density."""
        densities = np.geomspace(1 / self._width, 1, _TRIAL_ROWS)[:, None]
        draws = np.random.default_rng(0).random((_TRIAL_ROWS, self._width))
        rows = torch.from_numpy(draws <= np.maximum(densities, draws.min(1, keepdims=True))).double()
        try:
            found = self._evaluate(self._coefficients, rows, rows.flip(0)).flip(1)
        except Exception:  # A kernel on codes may refuse other rows in any way.
            return None
        shared, scale = rows @ rows.T, float(found[0, 0])
        either = shared.diagonal()[:, None] + shared.diagonal() - shared
        for offset in _OFFSETS:
            if (found - scale * (shared + offset) / (either + offset)).abs().max() <= _AGREEMENT * abs(scale):
                self.name = "numba"
                return scale, offset
        return None

    def _bits(self, points: Tensor) -> _Bits | None:
        if vars(self).get("_form", True) is None or (bits := _Bits.of(points)) is None:
            return None
        self._width = points.shape[1]
        return bits if self._form else None

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        plain = super().multiplier(targets, dtype)
        return plain if (bits := self._bits(targets)) is None else partial(self._count, bits, plain)

    def _count(
        self, a: _Bits, plain: Multiplier, out: Tensor, sources: Tensor, rhs: Tensor, *limits: float
    ) -> None:
        if (b := self._bits(sources)) is None or self._form is None:
            return plain(out, sources, rhs, *limits)
        for column, values in enumerate(rhs.detach().double().split(_TILE)):
            others = b.cut(column * _TILE)
            for row, into in enumerate(out.split(_TILE, 1)):
                into += (self._tile(a.cut(row * _TILE), others, self._form) @ values).T

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        if (rows := self._bits(a)) is None or (columns := self._bits(b)) is None or self._form is None:
            return super().block(a, b, dtype)
        return self._tile(rows, columns, self._form).to(dtype)
