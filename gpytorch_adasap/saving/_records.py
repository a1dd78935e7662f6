"""One model's posterior as a tree of tensors and plain values, and back.

The names here are those of the file format. Renaming one takes a new version and a migration.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..context._options import Options
from ..hooks._loaded import INHERITED, Loaded
from ..hooks._problem import TrainingProblem
from ..hooks._strategy import PredictionStrategy
from ..posterior._batch import TrainingData
from ..posterior._identity import kernel_sums
from ..posterior._paths import Paths
from ..posterior._posterior import SystemPosterior
from ..posterior._solved import Solved, SolvedChecks, SolvedColumns, SolvedDraws, SolvedVariances
from ..report import ConvergenceWarning
from ..support._rows import spread_rows
from ..system._batch import distinct_shape, indices
from ..system._system import System

Record = dict[str, Any]

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_DATA = "x", "hyperparameters", "noise", "targets", "magnitudes"
_CHECKS = "points", "left_out", "is_typical", "variances", "crosstalk"
_WITNESS_ROWS = 16
_DRAWS_ERROR = 0.01  # Of their largest value. Other random numbers would be off by all of it.


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _witness(system: System, draws: SolvedDraws) -> Tensor:
    """The prior draws at a few rows. They are made again from a seed, which NumPy may one day read anew."""
    rows = torch.from_numpy(spread_rows(system.size, _WITNESS_ROWS))
    return Paths(system, draws).prior(system.points[rows]).double().cpu()


def _columns_record(columns: SolvedColumns, with_image: bool) -> Record:
    return {
        "weights": columns.weights,
        "image": columns.image if with_image else None,
        "dtype": _name(columns.dtype),
        "split_error": columns.split_error,
        "is_sound": bool(columns.is_sound),
    }


def _variances_record(system: System, variances: SolvedVariances) -> Record:
    record = {name: getattr(variances.checks, name) for name in _CHECKS}
    record |= {"sites": variances.sites, "surveyed": variances.surveyed, "is_sound": bool(variances.is_sound)}
    if (draws := variances.draws) is not None:
        record["draws"] = {
            "seed": draws.seed,
            "rough_decades": draws.rough_decades,
            "dtype": _name(draws.dtype),
            "columns": _columns_record(draws.columns, with_image=False),
            "witness": _witness(system, draws),
        }
    return record


def _estimator_record(part: SystemPosterior) -> Record:
    variances = part.solved.variances
    if variances is None or variances.asked != part.system.options.shaping("variances"):
        return {}
    return {"variances": _variances_record(part.system, variances)}


def _system_record(part: SystemPosterior) -> Record:
    assert part.solved.mean is not None
    record = {"mean": _columns_record(part.solved.mean, with_image=True)} | _estimator_record(part)
    return record | {"tasks": [_estimator_record(task) for task in part.tasks]}


def record_of(strategy: PredictionStrategy, rounding: torch.dtype) -> Record:
    """Of the solves that it has made."""
    posterior, options = strategy.posterior, strategy.scope.options
    # A loaded mean is as close as its own file said, whatever the context allows.
    closeness = ("tolerance", "max_passes") if strategy.loaded else ()
    return {
        "data": {name: getattr(posterior.data, name) for name in _DATA},
        "kernel_sums": kernel_sums(posterior.data),
        "rounding": _name(rounding),
        "options": {name: getattr(options, name) for name in INHERITED}
        | {name: getattr(strategy.loaded and strategy.loaded.options, name) for name in closeness},
        "systems": [_system_record(part) for part in posterior.parts],
    }


def _require(condition: object) -> None:
    """Compiled loops trust the shapes and indices that they get."""
    if not condition:
        raise ValueError("its parts do not fit together")


def _columns(record: Record, rows: int) -> SolvedColumns:
    weights, image = record["weights"].contiguous(), record["image"]
    _require(weights.dim() == 2 and len(weights) == rows and weights.isfinite().all())
    _require(image is None or image.shape == weights.shape)
    dtype, error = _DTYPES[record["dtype"]], float(record["split_error"])
    return SolvedColumns(weights, image, dtype, error, record["is_sound"])


def _variances(record: Record | None, rows: int, options: Options) -> SolvedVariances | None:
    if record is None:
        return None
    checks, draws = SolvedChecks(*(record[name] for name in _CHECKS)), None
    _require(len({len(record[name]) for name in _CHECKS}) == 1 and checks.left_out.max() < rows)
    if own := record.get("draws"):
        columns = _columns(own["columns"], rows)
        draws = SolvedDraws(int(own["seed"]), int(own["rough_decades"]), _DTYPES[own["dtype"]], columns, None)
    asked = options.shaping("variances")
    return SolvedVariances(checks, int(record["sites"]), draws, asked, record["surveyed"], record["is_sound"])


def loaded_from(record: Record, problem: TrainingProblem) -> Loaded:
    """On the CPU, and not yet compared with the `problem`. A record that is not whole raises some error."""
    data = TrainingData(problem.function, *(record["data"][name] for name in _DATA))
    options = Options.checked({name: record["options"][name] for name in INHERITED})
    shape = distinct_shape(data.x, data.hyperparameters, data.noise, batch_dims=data.x.dim() - 2)
    solves, rows = [], data.x.shape[-2]
    elements = torch.broadcast_shapes(data.x.shape[:-2], data.targets.shape[:-1]).numel()
    for index, own in zip(indices(shape), record["systems"], strict=True):
        mean = _columns(own["mean"], rows)
        _require(mean.weights.shape[1] * len(record["systems"]) == elements)
        solved = Solved(data.x[index], data.hyperparameters[index], data.noise[index], mean)
        tasks = own.get("tasks", [])
        _require(len(tasks) in (0, problem.function.tasks))
        solved.variances = _variances(own.get("variances"), rows, options)
        solved.task_variances = tuple(
            _variances(t.get("variances"), rows // len(tasks), options) for t in tasks
        )
        solves.append(solved)
    return Loaded(data, solves, record["kernel_sums"], options, _DTYPES[record["rounding"]], problem)


def _has_same_draws(record: Record, part: SystemPosterior) -> bool:
    if part.solved.variances is None or (draws := part.solved.variances.draws) is None:
        return True
    saved = record["variances"]["draws"]["witness"]
    return bool((_witness(part.system, draws) - saved).abs().max() <= _DRAWS_ERROR * saved.abs().max())


def check_draws(record: Record, strategy: PredictionStrategy) -> None:
    """Discard variances whose draws this installation does not make again."""
    assert strategy.loaded is not None
    for own, part, kept in zip(
        record["systems"], strategy.posterior.parts, strategy.loaded.solves, strict=True
    ):
        owners = zip(
            [own, *own.get("tasks", [])], [part, *(part.tasks if own.get("tasks") else ())], strict=False
        )
        if not all(_has_same_draws(*pair) for pair in owners):
            for solved in (part.solved, kept, *(task.solved for task in part.tasks)):
                solved.variances, solved.task_variances = None, ()
            warnings.warn(
                "This version of NumPy gives other random numbers than those behind the saved variances, so "
                "they will be solved for again. Save the model again to keep them.",
                ConvergenceWarning,
                stacklevel=2,
            )
