"""Saves a solve's weights, and resumes from them.

A file is a NumPy `.npz` archive without pickles. Version 1 holds `format`, `version`, the SHA-256
`fingerprint` of the matrix and right-hand side, and the float64 `weights`.
"""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..distributed._columns import Columns
from ..distributed._matrix import KernelMatrix
from ..distributed._team import fingerprint

_FORMAT, _VERSION = "gpytorch_adasap checkpoint", 1
_LEAST_SECONDS = 1.0
_COST_RATIO = 20  # Saving takes at most about a twentieth of the time.
_STEPS_A_LOOK = 32  # Ranks have to agree on the clock, so they do not ask at every step.


def _read(path: Path) -> tuple[bytes, np.ndarray] | None:
    if not path.exists():
        return None
    remedy = "It was left as it is. Delete it, or choose another checkpoint path."
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            if str(archive["format"]) != _FORMAT:
                raise ValueError("unknown format")
            version = int(archive["version"])
            if version <= _VERSION:
                return archive["fingerprint"].tobytes(), archive["weights"]
    except Exception as error:  # A damaged archive fails in many ways.
        raise ValueError(
            f"checkpoint '{path}' is truncated, damaged or not a checkpoint. {remedy}"
        ) from error
    raise ValueError(f"checkpoint '{path}' has version {version}, from a newer release. {remedy}")


def _write(path: Path, identity: bytes, weights: np.ndarray) -> None:
    # Named after the target, so that a kill in mid-write leaves one stray file at most.
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            identity_array = np.frombuffer(identity, np.uint8)
            np.savez(file, format=_FORMAT, version=_VERSION, fingerprint=identity_array, weights=weights)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


class Checkpoint:
    """A context's first solve owns the path. Others save beside it, under their fingerprints."""

    def __init__(self, path: Path, matrix: KernelMatrix, rhs: Tensor, memory: dict[Any, Any]) -> None:
        self._matrix, self._team = matrix, matrix.team
        # A dense sample ties the file to the kernel's formula as well as to its numbers.
        few = matrix.points[:8]
        entries = matrix.function.evaluate(matrix.coefficients, few, few).float()
        self._identity = fingerprint(matrix.points, matrix.coefficients, entries, matrix.noise, rhs)
        self._owns_path = memory.setdefault(("checkpoint", path), self._identity) == self._identity
        self._path, self.weights = path, None
        saved, failure = None, None
        if self._team.rank == 0:
            try:
                saved = self._open(rhs)
            except ValueError as error:
                failure = error
        if self._team.leading(int(failure is not None)):
            raise failure or ValueError(f"checkpoint '{path}' cannot be used: see the error on rank 0.")
        if self._team.leading(int(saved is not None)):
            self.weights = self._team.broadcast(
                torch.empty_like(rhs, dtype=torch.float64) if saved is None else saved
            )
        self._due, self._steps, self._saved = time.monotonic() + _LEAST_SECONDS, 0, False

    def _open(self, rhs: Tensor) -> Tensor | None:
        found = _read(self._path) if self._owns_path else None
        if not self._owns_path or (found is not None and found[0] != self._identity):
            beside = self._path.with_name(f"{self._path.name}.{self._identity.hex()[:16]}")
            if self._owns_path:
                warnings.warn(
                    f"checkpoint '{self._path}' belongs to another problem and was left as it is. "
                    f"This solve uses '{beside}'.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            self._path, found = beside, _read(beside)
        if not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"checkpoint '{self._path}' is in a folder that cannot be written.")
        if found is None:
            return None
        if found[0] != self._identity or found[1].shape != rhs.shape:
            raise ValueError(f"checkpoint '{self._path}' belongs to another problem. Delete or move it.")
        return torch.from_numpy(found[1]).to(rhs.device, torch.float64)

    def offer(self, weights: Callable[[], Columns], end_of_pass: bool) -> None:
        self._steps += 1
        look = end_of_pass or self._steps % _STEPS_A_LOOK == 0
        if look and self._team.leading(int(time.monotonic() >= self._due)):
            self._save(weights())

    def finish(self, weights: Columns) -> None:
        """Keep the answer, so that a rerun passes quickly over the solves that it had finished."""
        if self._owns_path or self._saved:
            self._save(weights)

    def _save(self, weights: Columns) -> None:
        began = time.monotonic()
        whole = weights.collect(torch.device("cpu"))
        if self._team.rank == 0 and whole.isfinite().all():
            try:
                _write(self._path, self._identity, whole.numpy())
            except OSError as error:  # A full disk should not cost the solve as well.
                warnings.warn(
                    f"checkpoint '{self._path}' was not saved: {error}", RuntimeWarning, stacklevel=2
                )
        now = time.monotonic()
        self._due, self._saved = now + max(_LEAST_SECONDS, _COST_RATIO * (now - began)), True
