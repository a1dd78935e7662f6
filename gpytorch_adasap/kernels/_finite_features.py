"""Features of the factors that are not stationary. There are few of them, and they are not random."""

import torch
from torch import Tensor

from ._formula import DECAY, DOT, Factor, factor_values

_LEAST_EIGENVALUE = 1e-8  # Of the largest.
_FURTHEST_DECAY = 1e4  # In lengthscales.


def _anchors(factor: Factor, like: Tensor) -> Tensor:
    """Points that cover the factor's domain, more closely where it changes most."""
    if factor.profile == DECAY:
        return like.new_tensor(1 + _FURTHEST_DECAY).pow(torch.linspace(0, 1, 64).to(like))[:, None] - 1
    nodes = torch.linspace(0, torch.pi, 12).to(like).cos() / 2 + 0.5
    return torch.cartesian_prod(*[nodes] * (factor.stop - factor.start)).view(-1, factor.stop - factor.start)


class FiniteFeatures:
    """Columns whose inner products are a factor: the points' own, or else its leading eigenfunctions.

    A fidelity's `POWER` has small negative eigenvalues, which no draw can have. They are left out.
    """

    def __init__(self, factor: Factor, coefficients: Tensor) -> None:
        self._factor, self._shape = factor, coefficients[factor.shape]
        self.count = factor.stop - factor.start
        if factor.profile != DOT:
            self._anchors = _anchors(factor, coefficients)
            values, vectors = torch.linalg.eigh(self._at_anchors(self._anchors))
            kept = values > _LEAST_EIGENVALUE * values[-1]
            self._mixing, self.count = vectors[:, kept] * values[kept].rsqrt(), int(kept.sum())

    def _at_anchors(self, own: Tensor) -> Tensor:
        return factor_values(self._factor.profile, self._shape, own, self._anchors)

    def __call__(self, points: Tensor) -> Tensor:
        own = points[:, self._factor.columns]
        if self._factor.profile == DECAY and bool((own < -1e-3).any()):
            raise ValueError(
                "ExponentialDecayKernel is no covariance at negative fidelities. Scale them to [0, 1], or "
                "pass exact_variances=True and exact_samples=True."
            )
        return own if self._factor.profile == DOT else self._at_anchors(own) @ self._mixing
