"""Saves how far a fit has come, in a checkpoint file whose one column of weights holds the parameters."""

import os
import time
import warnings

import numpy as np
import torch
from torch import Tensor

from ..matrix._shards import Shards
from ..solvers._checkpoint import CheckpointPath
from ..solvers._checkpoint_file import read_checkpoint, summarise, write_checkpoint
from ..support._fingerprint import fingerprint

_LEAST_SECONDS = 1.0


class FitCheckpoint:
    """Like a solve, a fit takes the user's path if it comes first in its context, or else one beside it."""

    def __init__(
        self, place: CheckpointPath, shards: Shards, parameters: dict[str, Tensor], data: list[object]
    ) -> None:
        """`data` is all else that makes it the same fit. The parameters' own values do not count."""
        self._shards, self._parameters, self._due = shards, list(parameters.values()), 0.0
        self._identity = fingerprint("fit", [(name, own.shape) for name, own in parameters.items()], *data)
        place.owner = place.owner or self._identity
        self._path, self._owns_path = place.path, place.owner == self._identity

    def resume(self) -> int | None:
        """Set the parameters from the file, if there is one, and return the rows that the fit had got to."""
        sizes, failure = [own.numel() for own in self._parameters], None
        state = torch.full((1 + sum(sizes),), -1.0, dtype=torch.float64, device="cpu")
        if self._shards.rank == 0:
            try:
                if (saved := self._open()) is not None:
                    state.copy_(torch.from_numpy(saved[:, 0]))
            except ValueError as error:
                failure = error
        if self._shards.from_first_rank(int(failure is not None)):
            raise failure or ValueError(f"checkpoint '{self._path}' cannot be used: see the error on rank 0.")
        rows, *values = self._shards.broadcast(state).split([1, *sizes])
        if rows < 0:
            return None
        for parameter, own in zip(self._parameters, values, strict=True):
            parameter.detach().copy_(own.view(parameter.shape).to(parameter.dtype))
        return int(rows)

    def _open(self) -> np.ndarray | None:
        taken, found = self._path, read_checkpoint(self._path) if self._owns_path else None
        if not self._owns_path or (found is not None and found.identity != self._identity):
            self._path = taken.with_name(f"{taken.name}.{self._identity.hex()[:16]}")
            if found is not None:
                message = f"checkpoint '{taken}' belongs to another problem and was left as it is."
                warnings.warn(f"{message} This fit uses '{self._path}'.", RuntimeWarning, stacklevel=2)
            if (found := read_checkpoint(self._path)) is not None and found.identity != self._identity:
                raise ValueError(f"checkpoint '{self._path}' belongs to another problem. Delete or move it.")
        if not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"checkpoint '{self._path}' is in a folder that cannot be written.")
        return None if found is None else found.weights

    def offer(self, rows: int, is_costly: bool) -> None:
        """Save the parameters as they stand. Cheap steps are saved about once a second."""
        if self._shards.rank or not (is_costly or time.monotonic() >= self._due):
            return
        state = np.concatenate([[rows], *(own.detach().cpu().double().flatten() for own in self._parameters)])
        try:
            write_checkpoint(self._path, self._identity, summarise(torch.from_numpy(state)), state[:, None])
        except OSError as error:  # A full disk should not cost the fit as well.
            warnings.warn(f"checkpoint '{self._path}' was not saved: {error}", RuntimeWarning, stacklevel=2)
        self._due = time.monotonic() + _LEAST_SECONDS
