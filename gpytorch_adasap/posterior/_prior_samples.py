"""Samples from a kernel matrix, by random features."""

import numpy as np
import torch
from torch import Tensor

from ..backends._prior_draws import PriorDraws
from ..kernels._formula import RATIONAL, profiles
from ..kernels._formula_kernel import FormulaKernel
from ..support._devices import narrowed
from ..system._batch import indices
from ..system._kernel_operator import KernelOperator


def is_prior(matrix: KernelOperator) -> bool:
    """Whether it is a covariance, and not a cross-covariance or a negative multiple of one."""
    scales = matrix.hyperparameters[..., matrix.function.scale_slots]
    return (matrix.x1 is matrix.x2 or torch.equal(matrix.x1, matrix.x2)) and bool((scales >= 0).all())


def has_features(matrix: KernelOperator) -> bool:
    """Whether random features can give samples of this matrix, with all the gradients that are wanted."""
    if not isinstance(matrix.function, FormulaKernel) or not matrix.shape.numel() or not is_prior(matrix):
        return False
    # Features have no gradient in a factor's shape.
    has_shapes = max(profiles(matrix.function.formula)) >= RATIONAL
    return not (has_shapes and matrix.hyperparameters.requires_grad and torch.is_grad_enabled())


def prior_samples(matrix: KernelOperator, count: int, rng: np.random.Generator) -> Tensor:
    """Of shape (count, *batch, n), independent across the batch, and differentiable."""
    assert isinstance(matrix.function, FormulaKernel)
    formula, features, elements = matrix.function.formula, matrix.scope.options.num_features, []
    for index in indices(matrix.batch_shape):
        coefficients, points, _ = matrix._embedded(index)
        unit, total = coefficients.detach().clone(), points.new_zeros(())
        unit[0] = 1  # Each term in turn is drawn as the first, and scaled under autograd.
        for scale, factors in zip(coefficients, formula, strict=False):
            draws = PriorDraws((factors,), unit, count, features, rng, points[0])
            total = total + scale.sqrt() * draws(points)
        elements.append(narrowed(total.T, matrix))
    return torch.stack(elements, dim=1).view(count, *matrix.shape[:-1])
