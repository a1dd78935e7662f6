"""The checkpoint file format.

A file is a NumPy `.npz` archive without pickles. Version 1 holds `format`, `version`, the SHA-256
`fingerprint` of the matrix and right-hand side, and the float64 `weights`. Another processor rounds
differently and gets another fingerprint, so it goes by the optional `summary`, which it need only come near.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..support._files import replacing

_FORMAT, _VERSION = "gpytorch_adasap checkpoint", 1
_PROJECTIONS = 4


class SavedSolve(NamedTuple):
    """What a file holds. `identity` is its fingerprint."""

    identity: bytes
    summary: np.ndarray | None
    weights: np.ndarray


def summarise(*tensors: Tensor) -> np.ndarray:
    """For each tensor, its norm and some fixed random projections."""
    rng, rows = np.random.RandomState(0), []  # The one generator whose numbers NumPy will never change.
    for tensor in tensors:
        table = tensor.reshape(len(tensor), -1).double().cpu().numpy()
        left, right = (rng.standard_normal((size, _PROJECTIONS)) for size in table.shape)
        rows.append([np.linalg.norm(table), *(left * (table @ right)).sum(0)])
    return np.array(rows)


def read_checkpoint(path: Path) -> SavedSolve | None:
    """The file's contents, or None if there is no file. Raises `ValueError` if it cannot be used."""
    if not path.exists():
        return None
    remedy = "It was left as it is. Delete it, or choose another checkpoint path."
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            if str(archive["format"]) != _FORMAT:
                raise ValueError("unknown format")
            version = int(archive["version"])
            if version <= _VERSION:
                return SavedSolve(
                    archive["fingerprint"].tobytes(), archive.get("summary"), archive["weights"]
                )
    except Exception as error:  # A damaged archive fails in many ways.
        raise ValueError(
            f"checkpoint '{path}' is truncated, damaged or not a checkpoint. {remedy}"
        ) from error
    raise ValueError(f"checkpoint '{path}' has version {version}, from a newer release. {remedy}")


def summaries_beside(path: Path) -> dict[Path, np.ndarray | None]:
    """Of the readable files that other solves have saved beside a path."""
    found = {}
    for file in sorted(path.parent.iterdir()):
        if re.fullmatch(rf"{re.escape(path.name)}\.[0-9a-f]{{16}}", file.name):
            with suppress(ValueError):
                if (saved := read_checkpoint(file)) is not None:
                    found[file] = saved.summary
    return found


def write_checkpoint(path: Path, identity: bytes, summary: np.ndarray, weights: np.ndarray) -> None:
    """Replace the file atomically."""
    digest = np.frombuffer(identity, np.uint8)
    with replacing(path) as file:
        np.savez(file, format=_FORMAT, version=_VERSION, fingerprint=digest, summary=summary, weights=weights)
