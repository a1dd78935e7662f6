"""A profile of distance in NumPy, with what a split needs of it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy import special

from ...kernels._formula import (
    GAUSSIAN,
    MATERN12,
    MATERN32,
    RATIONAL,
    SMOOTHNESS,
    Factor,
    matern_polynomial,
    squared_reach,
)
from ..cpu._backend import CpuBackend


class Profile(NamedTuple):
    kind: int
    shape: tuple[float, ...] = ()

    def values(self, r: ndarray) -> ndarray:
        if self.kind == RATIONAL:
            return np.exp(-self.shape[0] * np.log1p(r**2 / self.shape[0]))
        return np.exp(-(r**2)) if self.kind == GAUSSIAN else matern_polynomial(self.kind, r) * np.exp(-r)

    def slopes(self, r: ndarray) -> ndarray:
        if self.kind in (GAUSSIAN, RATIONAL):
            return -2 * r * self.values(r) / (1 + r**2 / self.shape[0] if self.shape else 1)
        return -np.exp(-r) * (1 if self.kind == MATERN12 else r if self.kind == MATERN32 else r * (1 + r) / 3)

    def reach(self, level: float) -> float:
        """The distance beyond which it stays under `level`."""
        return math.sqrt(squared_reach(self.kind, self.shape, level))

    def spectrum(self, axes: int, frequencies: ndarray) -> ndarray:
        if self.kind == GAUSSIAN:
            return math.pi ** (axes / 2) * np.exp(-(frequencies**2) / 4)
        if self.kind == RATIONAL:
            return _rational_spectrum(self.shape[0], axes, frequencies)
        smoothness = SMOOTHNESS[self.kind]
        height = (4 * math.pi) ** (axes / 2) * math.gamma(smoothness + axes / 2) / math.gamma(smoothness)
        return height * (1 + frequencies**2) ** -(smoothness + axes / 2)

    def backend(self, axes: int, scale: float) -> CpuBackend:
        """For exact entries."""
        formula = ((Factor(self.kind, 0, axes, 1, 1 + len(self.shape)),),)
        return CpuBackend(formula, torch.from_numpy(np.array([scale, *self.shape])), 1)


def _rational_spectrum(alpha: float, axes: int, frequencies: ndarray) -> ndarray:
    """The profile is a Gamma mixture of Gaussians, so its spectrum is a Bessel function."""
    order, z = alpha - axes / 2, frequencies * math.sqrt(alpha)
    logarithms = np.log(2 * special.kve(order, z)) - z + order * np.log(z / 2)
    if order > 1:  # The Bessel function overflows only where it is close to this limit.
        limit = special.gammaln(order) - z**2 / (4 * (order - 1))
        logarithms = np.where(np.isfinite(logarithms), logarithms, limit)
    return (math.pi * alpha) ** (axes / 2) * np.exp(logarithms - special.gammaln(alpha))
