"""The two terms of a Gaussian log-likelihood, yᵀ(K + D)⁻¹y and log det(K + D), with their gradients."""

import torch
from torch import Tensor

from .._system import System
from ._training import Training

_REMEMBERED = 16


def likelihood_terms(
    system: System, rhs: Tensor, logdet: bool, place: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """The quadratic form of each column of `rhs`, and the log-determinant, or 0 if it is not wanted."""
    rhs, width = rhs.double(), rhs.shape[1]
    if logdet:
        trainings = system.run._memory.setdefault("training", {})
        key = (system.function.name, system.points.shape, system.points.device, place, system.run._options)
        # Taken out here, and put back only by a step that succeeds.
        training = trainings.pop(key, None) or Training(system)
        weights, residual, value, draws = training.step(system, rhs.detach())
        trainings[key] = training
        if len(trainings) > _REMEMBERED:
            del trainings[next(iter(trainings))]
    else:
        weights, residual, *_ = system.solve(rhs, system.noise_tolerances(rhs))
        value, draws = 0.0, weights[:, :0]
    forms = system.quadratic_forms(torch.cat([weights, draws], dim=1), rhs)
    # 2wᵀy − wᵀ(K + D)w errs only in second order, and has the right gradient with w held fixed.
    quadratic = (weights * (rhs.detach() + residual)).sum(0) - forms[:width]
    # For u of covariance (K + D)⁻¹, the mean of uᵀ dK u is the derivative of the log-determinant.
    return quadratic, value + forms[width:].sum() / max(1, draws.shape[1])
