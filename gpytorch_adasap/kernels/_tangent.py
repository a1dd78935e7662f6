"""The derivative of a kernel matrix plus noise in one parameter, as those of the tensors that define it."""

from typing import NamedTuple

from torch import Tensor


class Tangent(NamedTuple):
    columns: list[int]  # Those of the points that move.
    points: Tensor  # For those columns alone.
    coefficients: Tensor
    noise: Tensor
    coupling: Tensor | None = None

    @property
    def moves_kernel(self) -> bool:
        return bool(self.columns or self.coefficients.any())
