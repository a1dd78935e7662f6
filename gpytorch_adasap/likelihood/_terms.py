"""The two terms of a Gaussian log-likelihood, yᵀ(K + D)⁻¹y and log det(K + D), with their gradients."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..context._options import Options
from ..context._scope import Scope, SharedState
from ..system._gradients import quadratic_forms
from ..system._system import System
from ..system._tolerances import noise_tolerances
from ._estimator import LikelihoodEstimator

_REMEMBERED = 16  # Estimators in a context, for the models and batch elements that it trains.


class _Identity(NamedTuple):
    """By what a later step is recognised as the same model's. A false match only costs time."""

    kernel: str
    shape: torch.Size
    device: torch.device
    batch_index: tuple[int, ...]
    options: Options


_estimators: WeakKeyDictionary[SharedState, dict[_Identity, LikelihoodEstimator]] = WeakKeyDictionary()


def forget_training(scope: Scope) -> None:
    """Free the probes and warm starts that training steps have handed on in this context."""
    _estimators.pop(scope.shared, None)


def likelihood_terms(
    system: System, rhs: Tensor, logdet: bool, batch_index: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """The quadratic form of each column of `rhs`, and the log-determinant, or 0 if it is not wanted."""
    rhs, width = rhs.double(), rhs.shape[1]
    if logdet:
        estimators = _estimators.setdefault(system.scope.shared, {})
        key = _Identity(
            system.function.name, system.points.shape, system.points.device, batch_index, system.options
        )
        # Taken out here, and put back only by a step that succeeds.
        estimator = estimators.pop(key, None) or LikelihoodEstimator(system)
        weights, residual, value, draws = estimator.step(system, rhs.detach())
        estimators[key] = estimator
        if len(estimators) > _REMEMBERED:
            del estimators[next(iter(estimators))]
    else:
        weights, residual, *_ = system.solve(rhs, "likelihood", noise_tolerances(system, rhs))
        value, draws = 0.0, weights[:, :0]
    forms = quadratic_forms(system, torch.cat([weights, draws], dim=1), rhs)
    # 2wᵀy − wᵀ(K + D)w errs only in second order, and has the right gradient with w held fixed.
    quadratic = (weights * (rhs.detach() + residual)).sum(0) - forms[:width]
    # For u of covariance (K + D)⁻¹, the mean of uᵀ dK u is the derivative of the log-determinant.
    return quadratic, value + forms[width:].sum() / max(1, draws.shape[1])
