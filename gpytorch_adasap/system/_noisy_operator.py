"""The structure behind the public operator: a matrix-free kernel matrix plus a diagonal."""

from typing import Self

from linear_operator import LinearOperator
from linear_operator.operators import AddedDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from ._batch import build_systems
from ._kernel_operator import Index, KernelOperator
from ._system import System


class KernelPlusNoise(AddedDiagLinearOperator):
    """Stays lazy under scaling and principal slices. `AdasapLinearOperator` adds the solves.

    Its own members start with an underscore, since that public class inherits them.
    """

    _coupling: Tensor | None = None  # As in `Noise`. Only a likelihood's own operator has one.

    def __new__(cls, *operators: LinearOperator, **kwargs: object) -> Self:
        # The base class rebuilds itself around whatever a sum or a transform makes of the kernel.
        if operators and not any(isinstance(operator, KernelOperator) for operator in operators):
            return AddedDiagLinearOperator(*operators, **kwargs)
        return super().__new__(cls)

    @property
    def _kernel(self) -> KernelOperator:
        return next(operator for operator in self.linear_ops if isinstance(operator, KernelOperator))

    @property
    def _noise_variances(self) -> Tensor:
        return self._diag_tensor._diagonal().expand(self.shape[:-1])

    def _systems(self) -> tuple[tuple[int, ...], list[System]]:
        kernel = self._kernel
        x = kernel.x1
        if x is not kernel.x2 and kernel.x2.requires_grad:
            x = (x + kernel.x2) / 2  # Copies of the inputs, each of which is owed half of the gradient.
        return build_systems(
            kernel.function,
            x,
            kernel.hyperparameters,
            self._noise_variances,
            kernel.scope,
            coupling=self._coupling,
        )

    def evaluate_kernel(self) -> Self:
        return self

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        diagonal = DiagLinearOperator(self._noise_variances * other.unsqueeze(-1))
        return type(self)(self._kernel._mul_constant(other), diagonal)

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return self._principal(row_index, *batch_indices)
        return super()._getitem(row_index, col_index, *batch_indices)

    def _principal(self, rows: Index, *batch_indices: Index) -> Self:
        diagonal = DiagLinearOperator(self._noise_variances[batch_indices][..., rows])
        return type(self)(self._kernel._getitem(rows, rows, *batch_indices), diagonal)
