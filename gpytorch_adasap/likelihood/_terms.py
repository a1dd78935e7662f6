"""The two terms of a Gaussian log-likelihood, yᵀ(K + D)⁻¹y and log det(K + D), with their gradients."""

import torch
from torch import Tensor

from ..system._gradients import quadratic_forms
from ..system._system import System
from ..system._tolerances import noise_tolerances
from ._session import TrainingSession


def likelihood_terms(
    system: System, rhs: Tensor, logdet: bool, batch_index: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """The quadratic form of each column of `rhs`, and the log-determinant, or 0 if it is not wanted."""
    rhs, width = rhs.double(), rhs.shape[1]
    if logdet:
        with system.scope.shared.owning(TrainingSession) as session:
            weights, residual, value, draws = session.evaluate(system, rhs.detach(), batch_index)
    else:
        weights, residual, *_ = system.solve(rhs, "likelihood", noise_tolerances(system, rhs))
        value, draws = 0.0, weights[:, :0]
    forms = quadratic_forms(system, torch.cat([weights, draws], dim=1), rhs)
    # 2wᵀy − wᵀ(K + D)w errs only in second order, and has the right gradient with w held fixed.
    quadratic = (weights * (rhs.detach() + residual)).sum(0) - forms[:width]
    # For u of covariance (K + D)⁻¹, the mean of uᵀ dK u is the derivative of the log-determinant.
    return quadratic, value + forms[width:].sum() / max(1, draws.shape[1])
