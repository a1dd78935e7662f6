"""One evaluation of the likelihood, and what it hands to the next."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..kernels._features import vary_smoothly
from ..kernels._formula_kernel import FormulaKernel
from ..routes._layouts import position
from ..solvers._solve import Solution
from ..support._checks import IndefiniteError
from ..system._system import System
from ..system._tolerances import noise_tolerances
from ._continuation import PastStep
from ._logdet import LogdetEstimator, unchecked_dtype

_DRIFT = 20  # In tolerances a row: the continuation error that calls for a fresh estimate.
_STEADY_SHARE = 0.01  # Of the noise. A residual this small leaves no trace of its warm start in the value.
_PAST_STEPS = 4  # A line search comes back to near where it began.


class Step(NamedTuple):
    """The solves and the log-determinant behind one value of the likelihood."""

    weights: Tensor
    residual: Tensor
    logdet: float
    draws: Tensor  # Of covariance (K + D)⁻¹. There are none if no gradient is needed.


class LikelihoodEstimator:
    """Evaluates one model's likelihood at step after step of its training.

    Lanczos gives the log-determinant and the draws behind its gradient as functions of the parameters alone,
    which a line search needs. Only between the steps of an optimiser that ignores the value do large problems
    take the quicker route, which solves for the draws and continues the value from the last step's.
    """

    def __init__(self, system: System) -> None:
        self._logdet = LogdetEstimator(system)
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
        if ignores_loss and has_probes and is_lanczos_slow and system.requires_grad:
            here, residual = self._by_solving(system, rhs, near, place)
        else:
            here, residual = self._by_lanczos(system, rhs, near, place, steady=not ignores_loss)
        system.router.release()
        self._past_steps = [*self._past_steps, here][-_PAST_STEPS:]
        width, count = rhs.shape[1], here.draws.shape[1]
        # The draws' energy is known in advance, and imposing it removes the noise along the overall scale.
        draws = here.draws * (system.size * count / here.energy) ** 0.5 if count else here.draws
        return Step(here.weights[:, :width], residual[:, :width], here.logdet, draws)

    def _by_lanczos(
        self, system: System, rhs: Tensor, near: PastStep | None, place: ndarray, steady: bool
    ) -> tuple[PastStep, Tensor]:
        """The step and its residual. If `steady`, solve so closely that the warm start leaves no trace."""
        value, draws = self._logdet(system, system.requires_grad)
        weights, residual = _solve(system, rhs, near, steady)[:2] if rhs.shape[1] else (rhs, rhs)
        return PastStep(system.matrix, place, weights, draws, draws.numel(), False, value), residual

    def _by_solving(
        self, system: System, rhs: Tensor, near: PastStep | None, place: ndarray
    ) -> tuple[PastStep, Tensor]:
        """The step and its residual, with the draws as further columns of the solve."""
        width, probes = rhs.shape[1], self._probes(system)
        continues = near is not None and near.solved and near.weights.shape[1] == width + probes.shape[1]
        # First, since a singular matrix shows there long before a solve gives up.
        value, error = (math.nan, math.inf) if continues else (self._logdet(system, False)[0], 0.0)
        solution = _solve(system, torch.cat([rhs, probes], dim=1), near)
        draws = solution.weights[:, width:]
        own = float((draws * (probes - solution.residual[:, width:])).sum())
        here = PastStep(system.matrix, place, solution.weights, draws, own, True)
        if near is not None and continues:
            onward = float(solution.start_energies[width:].sum())
            value, error = near.continued(here, onward, unchecked_dtype(system))
        if system.shards.from_first_rank(int(not error < _DRIFT * system.options.tolerance)):
            value, error = self._logdet(system, False)[0], 0.0
        return replace(here, logdet=value, error=error), solution.residual

    def _probes(self, system: System) -> Tensor:
        """Columns of covariance K + D, from the same random numbers at every step."""
        signs, matrix = self._logdet.signs, system.matrix
        rng = np.random.default_rng([self._logdet.seed, 4])
        prior = system.prior_draws(signs.shape[1], rng, gaussian=False)
        return system.shards.broadcast(prior(matrix.points) + matrix.noise.draw(signs))


def _solve(system: System, rhs: Tensor, near: PastStep | None, steady: bool = False) -> Solution:
    """Solve from the weights of a near step, and raise an error if the matrix is singular."""
    start = near.weights[:, : rhs.shape[1]] if near is not None else None
    tolerances = noise_tolerances(system, rhs, _STEADY_SHARE) if steady else noise_tolerances(system, rhs)
    solution = system.solve(
        rhs, "likelihood", tolerances, start if start is not None and start.shape == rhs.shape else None
    )
    if solution.singular and solution.report.residual > system.options.tolerance:
        raise IndefiniteError("The kernel matrix plus noise is numerically singular. Raise the noise.")
    return solution
