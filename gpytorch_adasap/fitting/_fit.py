"""One fit from start to finish, with its report and warning."""

import time
import warnings

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..context._scope import Scope
from ..report import ConvergenceWarning, FitReport
from ..support._guards import guarded
from ..support._progress import progress_bar
from ._checkpoint import FitCheckpoint
from ._coordinates import Bounds
from ._outcome import estimates, finish
from ._progress import Listener, Progress, snapshot
from ._stages import Stages

MAX_STEPS = 50
_UNSETTLED = "Its last likelihood had not settled. Raise max_passes, or the noise's lower bound."


@guarded
@torch.inference_mode(False)
def run_fit(
    mll: ExactMarginalLogLikelihood,
    scope: Scope,
    parameters: dict[str, Tensor],
    max_steps: int = MAX_STEPS,
    bounds: Bounds | None = None,
    listener: Listener | None = None,
) -> tuple[FitReport, float]:
    """Move `parameters` to the maximum of `mll`, which is in training mode. Also gives its value there.

    An error leaves them as they were, and an interruption leaves the best so far.
    """
    began, tensors, model = time.perf_counter(), list(parameters.values()), mll.model
    stages = Stages(mll, Scope(scope.options.within_a_fit(), scope), parameters, bounds)
    checkpoint = None
    if (place := scope.checkpoint()) is not None:
        data = [[type(module).__name__ for module in mll.modules()], *model.train_inputs, model.train_targets]
        checkpoint = FitCheckpoint(place, stages.shards, parameters, data)
    first, shown = snapshot(tensors), scope.options.progress if stages.shards.rank == 0 else False
    with progress_bar(shown, "Fit: {n} steps{postfix} [{elapsed}]") as bar:
        progress = Progress(tensors, bar, checkpoint, listener)
        try:
            level, summit = stages.run(progress, max_steps)
            value, error = finish(model, level, summit.point)
        except BaseException as reason:
            kept = first if isinstance(reason, Exception) else progress.best
            for tensor, own in zip(tensors, kept, strict=True):
                tensor.detach().copy_(own)
            raise
    obstacle = summit.obstacle if all(parts.is_settled for parts in summit.point.parts) else _UNSETTLED
    on_all, on_subsets = (
        sum(own.steps for own in stages.levels if own.is_whole == whole) for whole in (True, False)
    )
    seconds = time.perf_counter() - began
    report = FitReport(
        obstacle is None, on_all, on_subsets, seconds, value, error, *estimates(model, level, summit)
    )
    scope.record(report)
    if obstacle is not None:
        warnings.warn(f"The fit stopped short of an optimum. {obstacle}", ConvergenceWarning, stacklevel=6)
    return report, summit.point.value / level.count
