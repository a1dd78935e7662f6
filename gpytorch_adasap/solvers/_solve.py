"""One solve from start to finish: its columns in groups, its bar and checkpoint, its report and warning."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..matrix._columns import Columns
from ..report import ConvergenceWarning, SolveReport
from ..support._guards import full_precision
from ..support._progress import progress_bar
from ..support._purpose import Purpose
from ._checkpoint import Checkpoint, CheckpointPath
from ._stopping import ConvergenceLoop, Goal, Method, Observer, ResidualLimits, Stop, Successor

if TYPE_CHECKING:
    from tqdm import tqdm

_CAUSES = {
    Stop.BUDGET: "It used up max_passes. Raise max_passes, or loosen tolerance.",
    Stop.STALLED: (
        "It stalled even in float64, so the matrix is too ill-conditioned for this solver and tolerance. "
        "Raise the noise, or loosen tolerance."
    ),
    Stop.DIVERGED: (
        "It diverged. Lower the solver's step size or use the default solver, and check that the kernel is "
        "positive definite and the noise above zero."
    ),
    Stop.ROUNDED: "Its solution does not survive rounding to float32. Use float64 tensors, or more noise.",
}


class WarmStart(NamedTuple):
    """A guess at the weights."""

    weights: Tensor
    image: Tensor | None = None  # (K + D) @ weights, if that is known.
    passes: float = 1.0  # What the image costs.


class Solution(NamedTuple):
    """The weights, with what callers need to know of how they were reached."""

    weights: Tensor  # float64
    residual: Tensor  # float64. The solver's own, which is right to a fraction of its norm.
    report: SolveReport
    refined: bool  # Whether products with these weights need float64.
    singular: bool  # Whether more passes would not have helped.
    start_energies: Tensor  # wᵀ(K + D)w for each column w of the warm start, or NaN if it was not used.
    handed_over: bool  # Whether the successor had to take over.


class _BarAndCheckpoint(Observer):
    """Passes a solve's progress on to its bar and its checkpoint, if it has them."""

    def __init__(self, bar: "tqdm | None", checkpoint: Checkpoint | None) -> None:
        self._bar, self._checkpoint = bar, checkpoint

    def step(self, weights: Callable[[], Columns]) -> None:
        if self._bar is not None:
            self._bar.update(0)
        if self._checkpoint is not None:
            self._checkpoint.offer(weights, end_of_pass=False)

    def sweep(self, passes: float, residual: float, weights: Callable[[], Columns]) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            self._bar.update()
        if self._checkpoint is not None:
            self._checkpoint.offer(weights, end_of_pass=True)


@contextmanager
def solving() -> Iterator[None]:
    """The torch modes that every solver runs under."""
    # Factors outlive a solve, and tensors from inference mode could not be updated by the next.
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        yield


def column_scales(rhs: Tensor) -> Tensor:
    """Powers of two, which bring each column into float32's range without rounding it."""
    return torch.exp2(torch.frexp(rhs.detach().abs().amax(0).double()).exponent.double())


class SolveSettings(NamedTuple):
    """How to solve, whatever the right-hand side."""

    method: Method
    successor: Successor | None
    tolerance: float  # The user's. A column's own may be tighter.
    max_passes: float
    progress: bool | None
    checkpoint: CheckpointPath | None


def solve(
    settings: SolveSettings,
    rhs: Tensor,
    purpose: Purpose,
    tolerances: ndarray,
    seed: int,
    start: WarmStart | None = None,
    dtype: torch.dtype = torch.float64,
    limits: ResidualLimits | None = None,
    unlimited: int = 0,
) -> Solution:
    """Solve (K + D) W = rhs to a tolerance for each column, for weights that `dtype` can hold.

    With `limits`, go on until the residual is within those too, in all but the last `unlimited` columns.
    """
    began, rng = time.perf_counter(), np.random.default_rng(seed)
    method, successor, outcomes, refined = settings.method, settings.successor, [], False
    matrix, width, splits = method.product.matrix, method.product.columns_at_once, method.product.split_count
    shown = settings.progress if matrix.shards.rank == 0 else False
    with solving(), progress_bar(shown, "ADASAP: {n} passes{postfix} [{elapsed}]") as bar:
        scales, scatter = column_scales(rhs), matrix.placement.scatter
        weights, residual = (torch.empty_like(rhs, dtype=torch.float64) for _ in range(2))
        energies = torch.full_like(scales, torch.nan)
        for group in np.array_split(np.arange(rhs.shape[1]), -(-rhs.shape[1] // width)):
            cut = slice(int(group[0]), int(group[-1]) + 1)
            scale, is_limited = scales[cut], group < rhs.shape[1] - unlimited
            scaled, goal = (
                rhs[:, cut] / scale,
                Goal(tolerances[cut], limits, is_limited, scale, settings.max_passes),
            )
            saved = Checkpoint(settings.checkpoint, matrix, scaled) if settings.checkpoint else None
            state = ConvergenceLoop(method, scatter(scaled), goal, rng, _BarAndCheckpoint(bar, saved))
            if saved is not None and saved.weights is not None:
                state.start_from(scatter(saved.weights))
            elif start is not None and not method.solver.is_direct:
                image = None if start.image is None else scatter(start.image[:, cut] / scale)
                energy = state.start_from(scatter(start.weights[:, cut] / scale), image, start.passes)
                energies[cut] = energy.to(rhs.device) * scale**2
            stop = state.run(dtype, successor)
            if state.method is not method:
                method, successor = state.method, None
            if saved is not None:
                saved.finish(state.weights)
            weights[:, cut] = state.weights.collect(rhs.device).mul_(scale)
            residual[:, cut] = state.residual.collect(rhs.device).mul_(scale)
            worst = (state.errors / state.tolerances).argmax()
            outcomes.append(
                _Outcome(
                    state.errors[worst], state.tolerances[worst], stop, state.errors.max(), state.history
                )
            )
            refined |= state.refined or state.dtype == torch.float64
    first, handed_over = settings.method, method is not settings.method
    backends = ["split"] if first.product.split_count > splits else []
    report = replace(
        _report(outcomes, time.perf_counter() - began, settings.tolerance),
        rows=len(rhs),
        columns=rhs.shape[1],
        solver=f"{first.name}+{method.name}" if handed_over else first.name,
        backend="+".join(backends if backends and not handed_over else [*backends, matrix.backend_name]),
        purpose=purpose,
    )
    singular = any(outcome.stop in (Stop.STALLED, Stop.DIVERGED) for outcome in outcomes)
    return Solution(weights, residual, report, refined, singular, energies, handed_over)


class _Outcome(NamedTuple):
    """Of one group of columns, and of its column that is furthest from its tolerance."""

    error: float
    tolerance: float
    stop: Stop
    largest_error: float
    history: list[tuple[float, float]]


def _passes(history: list[tuple[float, float]]) -> float:
    return history[-1][0] if history else 0.0


def _report(outcomes: list[_Outcome], seconds: float, asked: float) -> SolveReport:
    """Sum up the groups of columns, and warn if one missed its tolerance. `asked` is the user's own."""
    history = max((outcome.history for outcome in outcomes), key=_passes)
    worst = max(outcomes, key=lambda outcome: outcome.error / outcome.tolerance)
    converged = bool(worst.error <= worst.tolerance)
    if not converged:
        reason = " (tightened to suit the noise)" if worst.tolerance < asked else ""
        warnings.warn(
            f"The solve stopped at a residual of {worst.error:.1e}, above its tolerance of "
            f"{worst.tolerance:.1e}{reason}, after {_passes(worst.history):.3g} passes, and returns its "
            f"best iterate. {_CAUSES[worst.stop]}",
            ConvergenceWarning,
            stacklevel=3,
        )
    residual = float(max(outcome.largest_error for outcome in outcomes))
    return SolveReport(_passes(history), residual, converged, seconds, tuple(history))
