"""The covariance of a weighted sum of a posterior's outputs."""

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..support._guards import precise_product


class ScalarisedCovariance(LinearOperator):
    """Keeps the joint covariance lazy, so that samples of the sum still come from paths."""

    def __init__(
        self, joint: LinearOperator, weights: Tensor, *, interleaved: bool, independent: bool
    ) -> None:
        super().__init__(joint, weights, interleaved=interleaved, independent=independent)
        self.joint = joint
        self.weights = weights
        self._interleaved = interleaved
        self._independent = independent

    def combine(self, values: Tensor, power: int = 1) -> Tensor:
        """The weighted sum over outputs, in the last dimension."""
        outputs = self.weights.shape[-1]
        table = (
            values.unflatten(-1, (-1, outputs))
            if self._interleaved
            else values.unflatten(-1, (outputs, -1)).mT
        )
        return (table * self.weights.unsqueeze(-2) ** power).sum(-1)

    def _size(self) -> torch.Size:
        size = self.joint.shape[-1] // self.weights.shape[-1]
        return torch.Size((*self.joint.batch_shape, size, size))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def to_dense(self) -> Tensor:
        half = self.combine(self.joint.to_dense().movedim(-2, 0))
        return self.combine(half.transpose(0, -1)).movedim(0, -1)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return precise_product(self.to_dense(), rhs)

    def _diagonal(self) -> Tensor:
        if self._independent:
            return self.combine(self.joint.diagonal(), power=2)
        return self.to_dense().diagonal(dim1=-2, dim2=-1).contiguous()

    def evaluate_kernel(self) -> LinearOperator:
        return DenseLinearOperator(self.to_dense())
