"""Saves a solve's weights, and resumes from them.

A file is a NumPy `.npz` archive without pickles. Version 1 holds `format`, `version`, the SHA-256
`fingerprint` of the matrix and right-hand side, and the float64 `weights`. Another processor rounds
differently and gets another fingerprint, so it goes by the optional `summary`, which it need only come near.
"""

import os
import re
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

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
_PROJECTIONS = 4
_ROUNDING = 3e-5  # Of a tensor's norm: what float32 arithmetic may change from one processor to another.
_TRIED_ROWS, _USEFUL_RESIDUAL = 256, 0.5


class _Saved(NamedTuple):
    identity: bytes
    summary: np.ndarray | None
    weights: np.ndarray


def _summary(*tensors: Tensor) -> np.ndarray:
    """For each tensor, its norm and some fixed random projections."""
    rng, rows = np.random.RandomState(0), []  # The one generator whose numbers NumPy will never change.
    for tensor in tensors:
        table = tensor.reshape(len(tensor), -1).double().cpu().numpy()
        left, right = (rng.standard_normal((size, _PROJECTIONS)) for size in table.shape)
        rows.append([np.linalg.norm(table), *(left * (table @ right)).sum(0)])
    return np.array(rows)


def _read(path: Path) -> _Saved | None:
    if not path.exists():
        return None
    remedy = "It was left as it is. Delete it, or choose another checkpoint path."
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            if str(archive["format"]) != _FORMAT:
                raise ValueError("unknown format")
            version = int(archive["version"])
            if version <= _VERSION:
                return _Saved(archive["fingerprint"].tobytes(), archive.get("summary"), archive["weights"])
    except Exception as error:  # A damaged archive fails in many ways.
        raise ValueError(
            f"checkpoint '{path}' is truncated, damaged or not a checkpoint. {remedy}"
        ) from error
    raise ValueError(f"checkpoint '{path}' has version {version}, from a newer release. {remedy}")


def _summaries_beside(path: Path) -> dict[Path, np.ndarray | None]:
    """Of the readable files that other solves have saved beside a path."""
    found = {}
    for file in sorted(path.parent.iterdir()):
        if re.fullmatch(rf"{re.escape(path.name)}\.[0-9a-f]{{16}}", file.name):
            with suppress(ValueError):
                if (saved := _read(file)) is not None:
                    found[file] = saved.summary
    return found


def _write(path: Path, identity: bytes, summary: np.ndarray, weights: np.ndarray) -> None:
    # Named after the target, so that a kill in mid-write leaves one stray file at most.
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            digest = np.frombuffer(identity, np.uint8)
            np.savez(
                file, format=_FORMAT, version=_VERSION, fingerprint=digest, summary=summary, weights=weights
            )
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
        tensors = matrix.points, matrix.coefficients, entries, matrix.noise, rhs
        self._identity, self._summary = fingerprint(*tensors), _summary(*tensors)
        self._owns_path = memory.setdefault(("checkpoint", path), self._identity) == self._identity
        self._path, self.weights = path, None
        saved, failure = None, None
        if self._team.rank == 0:
            try:
                saved = self._open(rhs, memory)
            except ValueError as error:
                failure = error
        if self._team.leading(int(failure is not None)):
            raise failure or ValueError(f"checkpoint '{path}' cannot be used: see the error on rank 0.")
        if self._team.leading(int(saved is not None)):
            self.weights = self._team.broadcast(
                torch.empty_like(rhs, dtype=torch.float64) if saved is None else saved
            )
        self._due, self._steps, self._saved = time.monotonic() + _LEAST_SECONDS, 0, False

    def _open(self, rhs: Tensor, memory: dict[Any, Any]) -> Tensor | None:
        path = self._path
        if ("beside", path) not in memory:
            memory["beside", path] = _summaries_beside(path)
        found, others = _read(path) if self._owns_path else None, memory["beside", path]
        if not self._owns_path or (found is not None and not self._is_ours(found, rhs)):
            near = (file for file, summary in others.items() if self._is_near(summary))
            self._path = next(near, path.with_name(f"{path.name}.{self._identity.hex()[:16]}"))
            first = found if self._is_useful(found, rhs) else None
            if self._owns_path and first is None:
                warnings.warn(
                    f"checkpoint '{path}' belongs to another problem and was left as it is. "
                    f"This solve uses '{self._path}'.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            if (found := _read(self._path)) is not None and not self._is_ours(found, rhs):
                raise ValueError(f"checkpoint '{self._path}' belongs to another problem. Delete or move it.")
            plain = (_read(file) for file, summary in others.items() if summary is None)
            found = found or first or next((saved for saved in plain if self._is_useful(saved, rhs)), None)
        if not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"checkpoint '{self._path}' is in a folder that cannot be written.")
        return None if found is None else torch.from_numpy(found.weights).to(rhs.device, torch.float64)

    def _is_near(self, summary: np.ndarray | None) -> bool:
        if summary is None or summary.shape != self._summary.shape:
            return False
        return bool((np.abs(summary - self._summary) <= _ROUNDING * self._summary[:, :1]).all())

    def _is_ours(self, saved: _Saved, rhs: Tensor) -> bool:
        matches = saved.identity == self._identity or self._is_near(saved.summary)
        return matches and saved.weights.shape == rhs.shape

    def _is_useful(self, saved: _Saved | None, rhs: Tensor) -> bool:
        """A file with no summary is known by its weights alone: enough to read it, not to replace it."""
        if saved is None or saved.summary is not None or saved.weights.shape != rhs.shape:
            return False
        matrix, everything = self._matrix, np.arange(len(rhs))
        rows = everything[:: max(1, len(rhs) // _TRIED_ROWS)]
        weights = torch.from_numpy(saved.weights).to(matrix.team.home, torch.float64)
        image = matrix.block_product(rows, everything, torch.float64)(weights)
        residual = (image + matrix.noise_at(rows)[:, None] * weights[rows]).to(rhs.device) - rhs[rows]
        return bool(residual.norm() < _USEFUL_RESIDUAL * rhs[rows].norm())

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
                _write(self._path, self._identity, self._summary, whole.numpy())
            except OSError as error:  # A full disk should not cost the solve as well.
                warnings.warn(
                    f"checkpoint '{self._path}' was not saved: {error}", RuntimeWarning, stacklevel=2
                )
        now = time.monotonic()
        self._due, self._saved = now + max(_LEAST_SECONDS, _COST_RATIO * (now - began)), True
