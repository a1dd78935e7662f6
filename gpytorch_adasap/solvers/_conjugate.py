"""Preconditioned conjugate gradients in each column, with float64 recurrences."""

from collections.abc import Callable

from numpy import ndarray
from torch import Tensor

from ..matrix._columns import Columns
from ..support._linalg import safe_ratio

ColumnMap = Callable[[Columns], Columns]


class ConjugateGradients:
    """An `Iteration` whose every step is one pass."""

    def __init__(
        self, multiply: ColumnMap, precondition: ColumnMap, weights: Columns, residual: Columns
    ) -> None:
        self._multiply, self._precondition = multiply, precondition
        self.weights, self.residual = weights, residual
        self._last: tuple[Columns, Columns, Tensor] | None = None

    def restart(self, precondition: ColumnMap) -> None:
        self._precondition, self._last = precondition, None

    def advance(self, allowance: ndarray) -> float:
        direction = self._precondition(self.residual)
        if self._last is not None:
            # Conjugating explicitly withstands rounded products better than the classical ratio does.
            old_direction, old_image, old_energy = self._last
            direction.add_(old_direction, -safe_ratio(direction.dot(old_image), old_energy))
        image = self._multiply(direction)
        energy = direction.dot(image)
        length = safe_ratio(direction.dot(self.residual), energy)
        self.weights.add_(direction, length)
        self.residual.add_(image, -length)
        self._last = direction, image, energy
        return 1.0

    def keep(self, columns: ndarray) -> None:
        self.weights, self.residual = self.weights.select(columns), self.residual.select(columns)
        if self._last is not None:
            direction, image, energy = self._last
            self._last = direction.select(columns), image.select(columns), energy[columns]
