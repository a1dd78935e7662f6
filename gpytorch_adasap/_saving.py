"""`save_posterior` and `load_posterior`: solve once, and predict in other processes."""

import os
import uuid
from pathlib import Path
from typing import Any, BinaryIO

import torch

from .context._scope import entered_scope
from .saving._archive import UnreadableError, read_archive, write_archive
from .saving._models import evaluating, exact_models, latest_options, record_for, restore
from .settings import adasap
from .support._checks import Unsupported, check_flag
from .support._files import replacing

_Place = str | os.PathLike[str] | BinaryIO


def _file_path(path: object, method: str) -> Path | None:
    """Or None for an open file, which has that method."""
    if isinstance(path, str | os.PathLike):
        return Path(path).expanduser().resolve()
    if not hasattr(path, method):
        raise TypeError(f"path must be a path or an open binary file, got {type(path).__name__}.")
    return None


def save_posterior(model: torch.nn.Module, path: _Place, *, variances: bool = True, **options: Any) -> None:
    """Write a model's parameters, its mean's weights and its variance estimator to a file.

    It solves first if need be, and needs no context. The file holds the training data too, and replaces any
    old one atomically. With `process_group`, every rank calls this, and the first one writes.

    Args:
        model: An `ExactGP` with training data, of a kind that `adasap` serves, or a model list of them.
        path: Where to write, or an open binary file.
        variances: Whether to solve for the variance estimator. One that is solved already is saved anyway.
        options: Those of `adasap`. Outside a context, they default to those of the model's last prediction.
    """
    members, file = exact_models(model), _file_path(path, "write")
    check_flag("variances", variances)
    if file is not None and (file.is_dir() or not file.parent.is_dir()):  # Before any long solve.
        raise ValueError(f"path must name a file in a folder that exists, got '{path}'.")
    records = []
    with evaluating(model):
        for member in members:
            with adasap(**latest_options(member) | options):
                scope = entered_scope()
                try:
                    records.append(record_for(member, scope, variances))
                except Unsupported as reason:
                    raise TypeError(f"save_posterior cannot serve this model: {reason}.") from None
        contents = {"state": list(model.state_dict().items()), "models": records}
    if file is None:
        return write_archive(path, contents)  # type: ignore[arg-type]
    ranks, is_written = scope.shards_for(members[0].train_targets.device), False
    try:
        if ranks.rank == 0:
            with replacing(file, f".{uuid.uuid4().hex}") as stream:
                write_archive(stream, contents)
            is_written = True
    finally:
        is_written = bool(ranks.from_first_rank(int(is_written)))  # The others wait for the file.
    if not is_written:
        raise OSError(f"The first rank could not write '{path}'.")


def load_posterior(model: torch.nn.Module, path: _Place) -> None:
    """Restore what `save_posterior` wrote, and leave the model in evaluation mode.

    Its predictions inside `adasap` then make no solve, until the model is edited. Reading runs no code from
    the file. A damaged or newer file, or one of other training data, raises a `ValueError` and leaves the
    model as it was.

    Args:
        model: Built as for `load_state_dict`, with the same training data, in any dtype and on any device.
        path: The file, or an open binary one.
    """
    exact_models(model)
    file = _file_path(path, "read")
    try:
        if file is None:
            contents = read_archive(path)  # type: ignore[arg-type]
        else:
            with open(file, "rb") as stream:
                contents = read_archive(stream)
        with adasap():
            restore(model, contents, entered_scope())
    except UnreadableError as error:
        name = "The file" if file is None else f"'{path}'"
        raise ValueError(f"{name} {error}. The model was left as it was.") from error.__cause__
    except Unsupported as reason:
        raise TypeError(f"load_posterior cannot serve this model: {reason}.") from None
