"""A matrix K ⊗ B + I ⊗ D, in which every task is seen at every input, as independent tasks.

Some mixtures of the tasks are independent in both B and D. Each has the kernel K, and a noise of its own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels._formula_kernel import FormulaKernel
from ._matrix import KernelMatrix
from ._noise import Noise

_MOST_NOISE = 1e8  # Of K's scale, for a mixture that is pure noise.


class IndependentTasks(NamedTuple):
    function: FormulaKernel  # K
    columns: list[int]  # Those of the points that K reads.
    weights: slice  # Those whose inner products are B.
    noise: Tensor  # For each mixture, least first.
    mixing: Tensor  # From the tasks' values to the mixtures'.
    rotation: Tensor  # The orthogonal factor of `mixing`, whose signs are arbitrary.
    directions: Tensor  # From a point's weights to its multiple of each mixture.

    @classmethod
    def of(cls, matrix: KernelMatrix) -> "IndependentTasks | None":
        """Or None if the matrix has another form."""
        function, count = matrix.function, matrix.function.tasks
        if not isinstance(function, FormulaKernel) or not function.has_one_task_covariance:
            return None
        columns, weights = function.place_columns, function.task_factors[0].columns
        if matrix.size % count or not matrix.noise.least > 0:
            return None
        points, noise = matrix.points.unflatten(0, (-1, count)), matrix.noise.variances.view(-1, count)
        places, roots = points[..., columns], points[..., weights]
        # A matrix product may round equal rows differently.
        is_repeated = (roots - roots[0]).abs().max() <= 1e-13 * roots[0].abs().max()
        if not (is_repeated and (noise == noise[0]).all() and (places == places[:, :1]).all()):
            return None
        single, whitening = function.without_tasks(), noise[0].rsqrt()
        rotation, gains, directions = (
            matrix.shards.broadcast(own.contiguous())
            for own in torch.linalg.svd(roots[0] * whitening[:, None])
        )
        gains = gains.clamp(
            min=(_MOST_NOISE * single.largest_variance(matrix.coefficients, places[:, 0])) ** -0.5
        )
        mixing = rotation.T * whitening / gains[:, None]
        return cls(single, columns, weights, gains**-2, mixing, rotation, directions.T)

    def noise_of(self, mixture: int, rows: int) -> Noise:
        return Noise(self.noise[mixture].expand(rows).contiguous())

    def matrix_of(self, mixture: int, whole: KernelMatrix) -> KernelMatrix:
        points = whole.points[:: len(self.noise)][:, self.columns]
        return KernelMatrix(
            self.function, points, whole.coefficients, self.noise_of(mixture, len(points)), whole.shards
        )
