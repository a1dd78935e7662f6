"""One evaluation of the likelihood in a user's own loop, and what it hands to the next."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..kernels._features import vary_smoothly
from ..kernels._formula_kernel import FormulaKernel
from ..report import ConvergenceWarning
from ..routes._layouts import position
from ..system._system import System
from ._continuation import PastStep, energy
from ._estimator import Accuracy, LikelihoodEstimator, checked_solve
from ._parts import Parts

_DRIFT = 20  # In tolerances a row: the continuation error that calls for a fresh estimate.
_PAST_STEPS = 4  # A line search comes back to near where it began.


class Step(NamedTuple):
    """The solves and the log-determinant behind one value of the likelihood."""

    weights: Tensor
    residual: Tensor
    logdet: float
    draws: Tensor  # Of covariance (K + D)⁻¹. There are none if no gradient is needed.


class TrainingSteps:
    """Evaluates one model's likelihood at step after step of its training.

    Lanczos gives the log-determinant and the draws behind its gradient as functions of the parameters alone,
    which a line search needs. Only between the steps of an optimiser that ignores the value do large problems
    take the quicker route, which solves for the draws and continues the value from the last step's.
    """

    def __init__(self, system: System) -> None:
        self._estimator = LikelihoodEstimator(system)
        self._past_steps: list[PastStep] = []

    def step(self, system: System, rhs: Tensor, ignores_loss: bool) -> Step:
        """Evaluate at the system's parameters, starting from the nearest of the past steps.

        If the optimiser `ignores_loss`, the value may depend slightly on the steps before it.
        """
        near, place = None, position(system.matrix)
        if self._past_steps:
            nearest = np.argmin([np.abs(past.position - place).sum() for past in self._past_steps])
            self._past_steps.append(near := self._past_steps.pop(system.shards.from_first_rank(int(nearest))))
        ignores_loss = bool(system.shards.from_first_rank(int(ignores_loss)))
        has_probes = isinstance(system.function, FormulaKernel) and vary_smoothly(system.function.formula)
        is_lanczos_slow = system.size >= system.route.solves_for_draws_from
        if ignores_loss and has_probes and is_lanczos_slow and system.requires_grad and near and near.energy:
            here, residual = self._by_solving(system, rhs, near, place)
        else:
            here, residual = self._by_lanczos(
                system, rhs, near, place, steady=near is not None and not ignores_loss
            )
        system.router.release()
        self._past_steps = [*self._past_steps, here][-_PAST_STEPS:]
        width, count = rhs.shape[1], here.draws.shape[1]
        # The draws' energy is known in advance, and imposing it removes the noise along the overall scale.
        draws = here.draws * (system.size * count / here.energy) ** 0.5 if count else here.draws
        return Step(here.weights[:, :width], residual[:, :width], here.logdet, draws)

    def _afresh(
        self, system: System, rhs: Tensor, start: Tensor | None, with_draws: bool, steady: bool
    ) -> Parts:
        accuracy: Accuracy = "steady" if steady else "checked"
        if not (parts := self._estimator(system, rhs, start, with_draws, accuracy)).is_settled:
            message = "The log-determinant had not settled after max_passes."
            warnings.warn(
                f"{message} Raise max_passes, or loosen tolerance.", ConvergenceWarning, stacklevel=2
            )
        return parts

    def _by_lanczos(
        self, system: System, rhs: Tensor, near: PastStep | None, place: ndarray, steady: bool
    ) -> tuple[PastStep, Tensor]:
        """The step and its residual."""
        start = None if near is None else near.weights[:, : rhs.shape[1]]
        parts = self._afresh(system, rhs, start, system.requires_grad, steady)
        step = PastStep(
            system.matrix, place, parts.weights, parts.draws, parts.draws.numel(), False, parts.logdet
        )
        return step, parts.residual

    def _by_solving(
        self, system: System, rhs: Tensor, near: PastStep, place: ndarray
    ) -> tuple[PastStep, Tensor]:
        """The step and its residual, with the draws as further columns of the solve."""
        width, probes, dtype = rhs.shape[1], self._probes(system), system.unchecked_dtype
        start = near.weights if near.solved else torch.cat([near.weights, torch.zeros_like(probes)], dim=1)
        solution = checked_solve(system, torch.cat([rhs, probes], dim=1), start)
        draws = solution.weights[:, width:]
        own = float((draws * (probes - solution.residual[:, width:])).sum())
        here = PastStep(system.matrix, place, solution.weights, draws, own, True)
        onward = (
            float(solution.start_energies[width:].sum())
            if near.solved
            else energy(system.matrix, near.draws, dtype)
        )
        value, error = near.continued(here, onward, dtype)
        if system.shards.from_first_rank(int(not error < _DRIFT * system.options.tolerance)):
            system.router.release()
            value, error = self._afresh(system, rhs[:, :0], None, False, False).logdet, 0.0
        return replace(here, logdet=value, error=error), solution.residual

    def _probes(self, system: System) -> Tensor:
        """Columns of covariance K + D, from the same random numbers at every step."""
        signs, matrix = self._estimator.signs, system.matrix
        rng = np.random.default_rng([self._estimator.seed, 4])
        prior = system.prior_draws(signs.shape[1], rng, gaussian=False)
        return system.shards.broadcast(prior(matrix.points) + matrix.noise.draw(signs))
