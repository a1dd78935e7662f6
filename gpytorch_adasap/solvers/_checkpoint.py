"""Saves a solve's weights at intervals, and finds the file to resume it from."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..matrix._columns import Columns
from ..matrix._matrix import KernelMatrix
from ..support._fingerprint import fingerprint
from ..support._rows import spread_rows
from ._checkpoint_file import SavedSolve, read_checkpoint, summaries_beside, summarise, write_checkpoint

_LEAST_SECONDS = 1.0
_COST_RATIO = 20  # Saving takes at most about a twentieth of the time.
_STEPS_A_LOOK = 32  # Ranks have to agree on the clock, so they do not ask at every step.
_ROUNDING = 3e-5  # Of a tensor's norm: what float32 arithmetic may change from one processor to another.
_SHARED = np.s_[2:, 0]  # Of a summary: the norms that do not depend on how a kernel is laid out.
_TRIED_ROWS, _USEFUL_RESIDUAL = 256, 0.5


@dataclass
class CheckpointPath:
    """A `checkpoint=` path, with what the solves of one context have to know of one another."""

    path: Path
    owner: bytes | None = None  # The fingerprint of the first solve, which alone may write to `path` itself.

    @cached_property
    def beside(self) -> dict[Path, np.ndarray | None]:
        """The summaries of the files that stood beside the path at the first solve."""
        return summaries_beside(self.path)


class Checkpoint:
    """One solve's file. `weights` holds what was found there, or None.

    A context's first solve owns the user's path. Others save beside it, under their fingerprints.
    """

    def __init__(self, place: CheckpointPath, matrix: KernelMatrix, rhs: Tensor) -> None:
        self._matrix, self._shards = matrix, matrix.shards
        # A dense sample ties the file to the kernel's formula as well as to its numbers.
        few = matrix.points[:8]
        entries = matrix.function.evaluate(matrix.coefficients, few, few).float()
        tensors = matrix.points, matrix.coefficients, entries, matrix.noise.variances, rhs
        self._identity, self._summary = fingerprint(*tensors), summarise(*tensors)
        place.owner = place.owner or self._identity
        self._owns_path = place.owner == self._identity
        self._path, self.weights = place.path, None
        saved, failure = None, None
        if self._shards.rank == 0:
            try:
                saved = self._open(rhs, place.beside)
            except ValueError as error:
                failure = error
        if self._shards.from_first_rank(int(failure is not None)):
            raise failure or ValueError(f"checkpoint '{place.path}' cannot be used: see the error on rank 0.")
        if self._shards.from_first_rank(int(saved is not None)):
            self.weights = self._shards.broadcast(
                torch.empty_like(rhs, dtype=torch.float64) if saved is None else saved
            )
        self._due, self._steps, self._saved = time.monotonic() + _LEAST_SECONDS, 0, False

    def _open(self, rhs: Tensor, beside: dict[Path, np.ndarray | None]) -> Tensor | None:
        """Settle which file this solve writes, and return the weights to resume from, if there are any."""
        found = read_checkpoint(self._path) if self._owns_path else None
        if not self._owns_path or (found is not None and not self._is_ours(found, rhs)):
            found = self._move_aside(rhs, beside, found)
        if not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"checkpoint '{self._path}' is in a folder that cannot be written.")
        return None if found is None else torch.from_numpy(found.weights).to(rhs.device, torch.float64)

    def _move_aside(
        self, rhs: Tensor, beside: dict[Path, np.ndarray | None], occupant: SavedSolve | None
    ) -> SavedSolve | None:
        """Take a file beside the user's path, which another solve owns or the `occupant` fills."""
        taken = self._path
        near = (file for file, summary in beside.items() if self._is_near(summary))
        self._path = next(near, taken.with_name(f"{taken.name}.{self._identity.hex()[:16]}"))
        useful = occupant if self._is_useful(occupant, rhs) else None
        if occupant is not None and useful is None:
            warnings.warn(
                f"checkpoint '{taken}' belongs to another problem and was left as it is. "
                f"This solve uses '{self._path}'.",
                RuntimeWarning,
                stacklevel=2,
            )
        if (own := read_checkpoint(self._path)) is not None and not self._is_ours(own, rhs):
            raise ValueError(f"checkpoint '{self._path}' belongs to another problem. Delete or move it.")
        older = (read_checkpoint(file) for file, summary in beside.items() if self._may_be_older(summary))
        return own or useful or next((saved for saved in older if self._is_useful(saved, rhs)), None)

    def _may_be_older(self, summary: np.ndarray | None) -> bool:
        """Whether an older release could have written this summary, or none, for this problem."""
        return summary is None or (self._matrix.function.had_no_formula and self._is_near(summary, _SHARED))

    def _is_near(self, summary: np.ndarray | None, parts: tuple = ()) -> bool:
        """Whether a file's summary is this problem's, but for rounding."""
        if summary is None or summary.shape != self._summary.shape:
            return False
        return bool((np.abs(summary - self._summary) <= _ROUNDING * self._summary[:, :1])[parts].all())

    def _is_ours(self, saved: SavedSolve, rhs: Tensor) -> bool:
        matches = saved.identity == self._identity or self._is_near(saved.summary)
        return matches and saved.weights.shape == rhs.shape

    def _is_useful(self, saved: SavedSolve | None, rhs: Tensor) -> bool:
        """An older release's file is known by its weights alone: enough to read it, not to replace it."""
        if saved is None or not self._may_be_older(saved.summary) or saved.weights.shape != rhs.shape:
            return False
        matrix, rows = self._matrix, spread_rows(len(rhs), _TRIED_ROWS)
        weights = torch.from_numpy(saved.weights).to(matrix.shards.main_device, torch.float64)
        residual = matrix.local_rows_product(rows, weights).to(rhs.device) - rhs[rows]
        return bool(residual.norm() < _USEFUL_RESIDUAL * rhs[rows].norm())

    def offer(self, weights: Callable[[], Columns], end_of_pass: bool) -> None:
        """Save if enough time has passed since the last save."""
        self._steps += 1
        look = end_of_pass or self._steps % _STEPS_A_LOOK == 0
        if look and self._shards.from_first_rank(int(time.monotonic() >= self._due)):
            self._save(weights())

    def finish(self, weights: Columns) -> None:
        """Keep the answer, so that a rerun passes quickly over the solves that it had finished."""
        if self._owns_path or self._saved:
            self._save(weights)

    def _save(self, weights: Columns) -> None:
        began = time.monotonic()
        whole = weights.collect(torch.device("cpu"))
        if self._shards.rank == 0 and whole.isfinite().all():
            try:
                write_checkpoint(self._path, self._identity, self._summary, whole.numpy())
            except OSError as error:  # A full disk should not cost the solve as well.
                warnings.warn(
                    f"checkpoint '{self._path}' was not saved: {error}", RuntimeWarning, stacklevel=2
                )
        now = time.monotonic()
        self._due, self._saved = now + max(_LEAST_SECONDS, _COST_RATIO * (now - began)), True
