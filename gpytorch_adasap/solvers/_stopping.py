"""Runs a solver until each column's true residual meets its tolerance, or nothing more can be gained."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._columns import Columns
from ..matrix._dense_product import DenseProduct
from ..policy._precision import FLOAT32_TOLERANCE
from ..support._checks import IndefiniteError
from ._protocol import Iteration, Job, PreparedSolver
from ._residuals import Stratum, drifted_rows, rounded_with_compensation, sampled_drift, true_at

_MARGIN = 0.97  # Leaves room under the tolerance for the drift.
_SKIPPED_SHARE = 0.02  # Of the tolerance: the bound on what one pass's skipped entries add to the residual.
_PATIENCE = {torch.float32: 8, torch.float64: 25}  # Passes without a gain, after which a solve has stalled.


class Stop(Enum):
    """Why an iteration ended."""

    CONVERGED = auto()
    BUDGET = auto()  # It used up `max_passes`.
    STALLED = auto()
    DIVERGED = auto()
    DRIFTED = auto()  # Rounding has taken the solver's residual too far from the true one.
    ROUNDED = auto()  # It converged in float64, but the weights lose that in float32.


class _Snapshot(NamedTuple):
    weights: Columns
    residual: Columns
    errors: ndarray


class ResidualLimits(Protocol):
    """Conditions on a residual beyond its norm, which the caller of a solve may set."""

    def strata(self) -> list[tuple[ndarray, float]]:
        """If some rows have far tighter limits than others: each class, and the drift that it bears."""

    @property
    def harmless_level(self) -> float:
        """The root mean square up to which a residual does no harm, even if it is smooth."""

    def excess(self, residual: Tensor) -> ndarray:
        """For each column, the factor by which the residual is above its limits."""


class Goal(NamedTuple):
    """What the residual of each column has to meet, and the work that may go into it."""

    tolerances: ndarray
    limits: ResidualLimits | None
    is_limited: ndarray  # For each column, whether the limits bind it.
    units: Tensor  # What each column was divided by. The limits apply to the undivided residual.
    max_passes: float


class Method(NamedTuple):
    """A solver, and the product that it works with."""

    name: str  # As it stands in a `SolveReport`.
    solver: PreparedSolver
    product: DenseProduct


class Successor(NamedTuple):
    """A method that takes over from one that fails, or that has not converged after so many passes."""

    method: Method
    patience: float


class Observer:
    """Watches a solve. The weights come as a function, since most calls do not need them."""

    def step(self, weights: Callable[[], Columns]) -> None:
        """Called after each block."""

    def sweep(self, passes: float, residual: float, weights: Callable[[], Columns]) -> None:
        """Called after each pass."""


class ConvergenceLoop:
    """Solves one group of columns, restarting the solver from the true residual where rounding calls for it.

    `weights` is always the best iterate of each column, and `errors` its relative residual. `tolerances` are
    the goal's, tightened for as long as a residual that meets them breaks its limits.
    """

    def __init__(
        self,
        method: Method,
        rhs: Columns,
        goal: Goal,
        rng: np.random.Generator,
        observer: Observer,
    ) -> None:
        self.method, self._matrix, self._rhs, self._goal = method, method.product.matrix, rhs, goal
        self.tolerances = goal.tolerances.copy()
        self._max_passes, self._rng, self._observer = goal.max_passes, rng, observer
        self._norms = rhs.norms().clip(min=1e-300)
        self.weights, self.residual = rhs.zeros_like(), rhs.clone()
        self.errors = self._errors_of(rhs)
        self.passes = 0.0
        self.history: list[tuple[float, float]] = []
        # Float32 products are tried whatever the data's dtype, since the result is checked in float64.
        self.dtype = self._matrix.dtype_for("checked products")
        self._trusted = True  # Whether the residual that an iteration starts from has been checked.
        self.refined = False  # Whether float32 products alone fell short.

    def _errors_of(self, residual: Columns) -> ndarray:
        return np.nan_to_num(residual.norms() / self._norms, nan=np.inf)

    def _tighten(self, columns: ndarray) -> None:
        """Lower the tolerances of columns that meet the goal's, but whose residual still breaks its limits.

        A residual that is some factor above its limits should meet them once its norm falls by that factor.
        """
        tolerances, limits, is_limited, units, _ = self._goal
        columns = columns[(self.errors <= tolerances)[columns] & is_limited[columns]]
        if limits is not None and columns.size:
            residual = self.residual.select(columns)
            excess = limits.excess(residual.collect(units.device) * units[columns])
            # A column that is within its limits gets a tenth more room, or `_MARGIN` would fail it after all.
            excess *= np.where(excess > 1, 1.0, 0.9)
            enough = residual.norms() / self._norms[columns] / excess.clip(min=1e-300)
            self.tolerances[columns] = tolerances[columns].clip(max=np.where(excess > 0, enough, np.inf))

    def start_from(self, weights: Columns, image: Columns | None = None, work: float = 1.0) -> Tensor:
        """Begin at the multiple of `weights` of least energy, so that a poor guess does no harm.

        `image` is their product with the matrix, if it is known, at a cost of `work`.
        Returns wᵀ(K + D)w for each column w of the guess.
        """
        dtype = self.dtype if self.tolerances.min() > FLOAT32_TOLERANCE else torch.float64
        trusted = image is None and dtype == torch.float64 and self.method.product.is_exact
        if image is None:
            error = _SKIPPED_SHARE * (self.tolerances * self._norms / weights.norms().clip(min=1e-300)).min()
            image = self.method.product(weights, dtype, error)
        energy = weights.dot(image)
        if not (energy.isfinite() & (energy >= 0)).all():
            return energy
        done = self._errors_of(self._rhs.clone().add_(image, -1.0)) <= self.tolerances
        length = (weights.dot(self._rhs) / energy).where(energy > 0, 0.0)
        length[torch.from_numpy(done)] = 1.0
        self.weights, self._trusted = weights.mul_(length), trusted
        self.errors = self._errors_of(self.residual.add_(image, -length))
        self._count(work, self.errors, lambda: self.weights)
        return energy

    def run(self, dtype: torch.dtype, successor: Successor | None = None) -> Stop:
        """Solve, for weights that will be stored in `dtype`."""
        stop = self._converge(_MARGIN) if successor is None else self._converge_or_hand_over(successor)
        if dtype == torch.float64:
            return stop
        weights, errors = self._rounded()
        if stop is Stop.CONVERGED and (errors > self.tolerances).any():
            self._converge(0.25)
            weights, errors = self._rounded()
            stop = Stop.ROUNDED
        self.weights, self.errors = weights, errors
        return stop

    def _converge_or_hand_over(self, successor: Successor) -> Stop:
        first_dtype, self._max_passes = self.dtype, min(self._max_passes, successor.patience)
        try:
            stop = self._converge(_MARGIN)
        except IndefiniteError:  # It found no factor. The successor may get by, and warns if it does not.
            stop = None
        self._max_passes = self._goal.max_passes
        if stop is None or (stop is not Stop.CONVERGED and self.passes + 2 <= self._max_passes):
            self.method, self.dtype = successor.method, first_dtype
            stop = self._converge(_MARGIN)
        return stop

    def _rounded(self) -> tuple[Columns, ndarray]:
        """The weights in float32's precision, and their true relative residuals."""
        weights = self.weights.rounded(torch.float32)
        errors, _ = self._verified(weights)
        if (failed := np.flatnonzero(errors > np.maximum(self.tolerances, 1.1 * self.errors))).size:
            other = weights.clone()
            compensated = rounded_with_compensation(self._matrix, self.weights.select(failed))
            other.assign(failed, compensated, np.arange(len(failed)))
            other_errors, _ = self._verified(other)
            better = np.flatnonzero(other_errors < errors)
            weights.assign(better, other, better)
            errors[better] = other_errors[better]
        return weights, errors

    def _checked(self, sampled_up_to: float) -> tuple[ndarray, Columns | None]:
        """As `_verified`, for our own weights. A uniform sample would miss the few precise rows."""
        _, limits, is_limited, units, _ = self._goal
        if not (strata := limits.strata() if limits is not None and sampled_up_to else []):
            return self._verified(self.weights, sampled_up_to)
        if not self.method.product.is_exact:  # Its residual costs less than samples would.
            return self._verified(self.weights, 0)
        scales = np.where(is_limited, 1 / units.cpu().numpy(), np.inf)
        given = self._matrix, self._rhs, self.weights, self.residual
        rows = drifted_rows(*given, [Stratum(rows, level * scales) for rows, level in strata], self._rng)
        if 2 * len(rows) > self._matrix.size:
            return self._verified(self.weights, 0)
        if len(rows):
            self.residual = true_at(*given, rows)
        errors, residual = self._verified(self.weights, sampled_up_to)
        return errors, residual or (self.residual if len(rows) else None)

    def _verified(self, weights: Columns, sampled_up_to: float = 1.0) -> tuple[ndarray, Columns | None]:
        """The true relative residuals of weights near ours, and the residual if it took all rows.

        A sample of rows serves if it is sharp, and finds at most `sampled_up_to` times the tolerance.
        """
        kept, goals = self.residual.norms(), self.tolerances * self._norms
        # A direct solver keeps a residual of zero, so its drift is measured against the goals.
        is_direct = self.method.solver.is_direct
        small_drift, allowance = (goals / 4, goals) if is_direct else (kept / 50, np.minimum(kept, goals))
        if sampled_up_to:
            drift = sampled_drift(self._matrix, self._rhs, weights, self.residual, self._rng)
            squares = kept**2 + drift.excess
            upper = np.sqrt((squares + 2.5 * drift.error).clip(min=0))
            sharp = (
                (drift.error <= 0.08 * squares)
                & (drift.norm <= 0.7 * goals)
                & (upper <= sampled_up_to * goals)
            )
            if (sharp | (drift.norm <= small_drift)).all():
                if (drift.norm <= (harmless := self._harmless_drift())).all():
                    return upper / self._norms, None
                allowance = np.minimum(goals, 30 * harmless)  # No finer than it takes, to stay near-linear.
        residual = self.method.product.residual(self._rhs, weights, allowance / 100)
        return self._errors_of(residual), residual

    def _harmless_drift(self) -> ndarray | float:
        """Rounding cancels over near rows. An inexact product's error may not, which no sample would show."""
        _, limits, _, units, _ = self._goal
        if limits is None or self.method.product.is_exact:
            return np.inf
        return limits.harmless_level * self._matrix.size**0.5 / units.cpu().numpy()

    def _snapshot(self) -> _Snapshot:
        """What to fall back on if an iteration turns out to have made things worse."""
        if self._trusted and self.passes:
            return _Snapshot(self.weights.clone(), self.residual.clone(), self.errors.copy())
        return _Snapshot(self._rhs.zeros_like(), self._rhs, self._errors_of(self._rhs))

    def _converge(self, margin: float) -> Stop:
        """Iterate to `margin` times the tolerances and verify, until that holds or no longer gains."""
        # The first time, a small drift is cheaper to outrun with another pass than to remove.
        sampled_up_to, columns = 1.5, np.arange(self._rhs.width)
        self._tighten(columns)
        while True:
            before = self._snapshot()
            stop = self._iterate(margin)
            self.errors, residual = self._checked(0 if stop is Stop.DRIFTED else sampled_up_to)
            sampled_up_to = 1.0
            if residual is not None:
                self.residual = residual
                self._tighten(columns)
            if (self.errors <= self.tolerances).all():
                return Stop.CONVERGED
            unmet = self.errors > self.tolerances
            gain = (before.errors[unmet] / self.errors[unmet]).min()
            worse = np.flatnonzero(self.errors > before.errors)
            self.weights.assign(worse, before.weights, worse)
            self.residual.assign(worse, before.residual, worse)
            self.errors[worse], self._trusted = before.errors[worse], True
            self._tighten(worse)
            if stop is Stop.BUDGET or self.passes + 2 > self._max_passes:
                return Stop.DIVERGED if stop is Stop.DIVERGED else Stop.BUDGET
            failed = stop in (Stop.STALLED, Stop.DIVERGED)
            if self.dtype == torch.float64 and (failed or gain < 1.5):
                return stop if failed else Stop.STALLED
            # Go on from the true residual: iterative refinement, in float64 once float32 stops paying.
            # Where float64 is slow, even an iteration that has stalled deserves another turn for such a gain.
            if gain < 8 or (failed and not self._matrix.shards.has_slow_float64):
                self.dtype = torch.float64
            if residual is not None:
                self.refined = True
                self._count(1.0, self.errors, lambda: self.weights)

    def _count(self, passes: float, errors: ndarray, weights: Callable[[], Columns]) -> None:
        if passes:
            self.passes += passes
            self.history.append((self.passes, float(errors.max())))
            self._observer.sweep(*self.history[-1], weights)

    def _iterate(self, margin: float) -> Stop:
        """Run the solver on the columns whose kept residual is above target, dropping each as it arrives."""
        targets = margin * self.tolerances
        active = np.flatnonzero(self.errors > targets)
        if not active.size:
            return Stop.CONVERGED

        def widened(weights: Columns) -> Columns:
            whole = self.weights.clone()
            whole.assign(active, weights, np.arange(len(active)))
            return whole

        def on_step(weights: Callable[[], Columns]) -> None:
            self._observer.step(lambda: widened(weights()))

        job = Job(
            self._matrix,
            self.method.product,
            self._rng,
            self.dtype,
            self._max_passes - self.passes,
            (targets * self._norms)[active],
            on_step,
        )
        iteration = self.method.solver.start(job, self.weights.select(active), self.residual.select(active))
        rhs = self._rhs if len(active) == self._rhs.width else self._rhs.select(active)
        best_errors, best_energies = self.errors.copy(), np.zeros_like(self.errors)
        sweeps = last_gain = 0
        while self.passes + 1 <= max(1, self._max_passes):
            allowance = self._skipped_share() * targets * self._norms / self._matrix.size**0.5
            work = iteration.advance(allowance[active])
            sweeps += 1
            errors = self.errors.copy()
            errors[active] = np.nan_to_num(iteration.residual.norms() / self._norms[active], nan=np.inf)
            better = np.flatnonzero(errors[active] < self.errors[active])
            self.weights.assign(active[better], iteration.weights, better)
            self.residual.assign(active[better], iteration.residual, better)
            self.errors = np.minimum(self.errors, errors)
            self._count(work, errors, lambda: widened(iteration.weights))
            if errors.max() > 1e8:
                return Stop.DIVERGED
            self._tighten(active[better])
            targets = margin * self.tolerances
            if not (going := np.flatnonzero(errors[active] > targets[active])).size:
                return Stop.CONVERGED
            # The residual may rise for many passes while the energy, which the solvers minimise, falls.
            energies = best_energies.copy()
            energies[active] = (iteration.weights.dot(rhs) + iteration.weights.dot(iteration.residual)).cpu()
            if ((errors < 0.99 * best_errors) | (energies > 1.001 * best_energies)).any():
                last_gain = sweeps
                best_errors = np.minimum(best_errors, errors)
                best_energies = np.maximum(best_energies, energies)
            if sweeps - last_gain >= _PATIENCE[self.dtype]:
                return Stop.STALLED
            if self._has_drifted(sweeps, iteration, rhs, (targets * self._norms)[active]):
                return Stop.DRIFTED
            if len(going) < len(active):
                iteration.keep(going)
                active, rhs = active[going], rhs.select(going)
        return Stop.BUDGET

    def _skipped_share(self) -> float:
        """The share of the tolerance that skipped entries may take up.

        Float64 is used where the noise is tiny. A product's error is then magnified in each step's length,
        by one over the noise, so far less may be skipped.
        """
        if self.dtype == torch.float32:
            return _SKIPPED_SHARE
        return _SKIPPED_SHARE * min(1.0, self._matrix.noise.least / (self._matrix.scale or 1.0)) ** 0.5 / 30

    def _has_drifted(self, sweeps: int, iteration: Iteration, rhs: Columns, goals: ndarray) -> bool:
        if sweeps % self.method.product.passes_between_checks != 0:
            return False
        drift = sampled_drift(self._matrix, rhs, iteration.weights, iteration.residual, self._rng)
        return not (drift.norm < np.maximum(iteration.residual.norms(), goals / 6)).all()
