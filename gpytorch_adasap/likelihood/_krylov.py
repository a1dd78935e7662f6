"""Conjugate gradients whose coefficients are kept, since they tell what is still to come."""

import numpy as np
import torch
from numpy import ndarray
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from ..matrix._columns import Columns
from ..routes._route import Preconditioned
from ..support._checks import IndefiniteError
from ..support._linalg import safe_ratio

_EXHAUSTED = 1e-12  # Of a column's first squared norm: its Krylov space has nothing more to give.
_TAIL, _SLOWEST = 48, 0.98  # Imagined further steps, and the most of its residual that each may leave.


class Steps:
    """An iteration's step lengths, and the factors by which each step shrank its squared residual."""

    def __init__(self, lengths: ndarray, turns: ndarray) -> None:
        self.lengths, self.turns = lengths[lengths > 0], turns[lengths > 0]

    def _recent(self) -> tuple[float, float]:
        count = max(1, len(self.lengths) // 4)
        turn = np.exp(np.log(self.turns[-count:].clip(min=1e-300)).mean())
        return self.lengths[-count:].mean(), min(_SLOWEST, turn)

    def continued(self) -> "Steps":
        """As if the iteration went on at its recent rate, which removes most of a quadrature's bias."""
        length, turn = self._recent()
        return Steps(np.append(self.lengths, [length] * _TAIL), np.append(self.turns, [turn] * _TAIL))

    def spectrum(self) -> tuple[ndarray, ndarray]:
        """The eigenpairs of the Lanczos matrix. The vectors' squared first entries weigh the values."""
        diagonal = 1 / self.lengths
        diagonal[1:] += self.turns[:-1] / self.lengths[:-1]
        if len(diagonal) == 1:  # Older releases of SciPy refuse this size.
            return diagonal, np.ones((1, 1))
        beside = -np.sqrt(self.turns[:-1]) / self.lengths[:-1]
        nodes, vectors = eigh_tridiagonal(diagonal, beside, lapack_driver="stev")
        return nodes.clip(min=1e-300), vectors

    def log_moments(self) -> tuple[float, float]:
        """The mean and variance of the logarithms of the eigenvalues."""
        nodes, vectors = self.spectrum()
        mean = vectors[0] ** 2 @ np.log(nodes)
        return float(mean), float(vectors[0] ** 2 @ (np.log(nodes) - mean) ** 2)

    def energies(self) -> tuple[float, float]:
        """Of bᵀA⁻¹b, the part that the steps have found and the part that is left, over bᵀb."""
        sizes, (length, turn) = np.cumprod(np.append(1, self.turns)), self._recent()
        return float(self.lengths @ sizes[:-1]), float(length * sizes[-1] / (1 - turn))


class Krylov:
    """Solves from zero with a problem's whitened matrix.

    The first `pooled` columns take their steps as one long vector, so that one polynomial serves them all.
    """

    def __init__(self, problem: Preconditioned, rhs: Columns, pooled: int) -> None:
        self._problem, self._pooled = problem, pooled
        self.solution, self.residual = rhs.zeros_like(), rhs
        self.image = rhs.zeros_like()  # (K + D) Fᵀ @ solution
        self._direction = rhs.clone()
        self.first_sizes = self.sizes = self._dot(rhs, rhs)
        self._coefficients = np.empty((0, 2))  # Of the pooled columns.

    def _dot(self, a: Columns, b: Columns) -> Tensor:
        products = a.dot(b)
        products[: self._pooled] = products[: self._pooled].mean()
        return products

    @property
    def passes(self) -> int:
        return len(self._coefficients)

    @property
    def is_exhausted(self) -> Tensor:
        return ~(self.sizes > _EXHAUSTED * self.first_sizes)

    @property
    def steps(self) -> Steps:
        """Of the pooled columns."""
        return Steps(*self._coefficients.T)

    def advance(self) -> None:
        problem, alive = self._problem, ~self.is_exhausted
        unwhitened = problem.product(problem.transposed(self._direction))
        image = problem.whiten(unwhitened)
        energy = self._dot(self._direction, image)
        if not (energy[alive] > 0).all():
            raise IndefiniteError("The kernel matrix plus noise is not positive definite.")
        length = safe_ratio(self.sizes, energy) * alive
        self.solution.add_(self._direction, length)
        self.image.add_(unwhitened, length)
        self.residual.add_(image, -length)
        sizes = self._dot(self.residual, self.residual) * alive
        turn, self.sizes = safe_ratio(sizes, self.sizes), sizes
        self._direction.mul_(turn).add_(self.residual)
        self._coefficients = np.append(
            self._coefficients, [torch.stack([length[0], turn[0]]).tolist()], axis=0
        )
