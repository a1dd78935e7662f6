"""The container of a posterior file: a NumPy `.npz` archive without pickles.

It holds `format`, `version`, and `contents`: UTF-8 JSON, where a tensor is `{"array": name, "shape": …}`.
The named array is that tensor without its repeats, and broadcasts to the shape.
"""

import json
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..hooks._tables import compact

_FORMAT, _VERSION = "gpytorch_adasap posterior", 1
DAMAGED = "is truncated, damaged or not a saved posterior"


class UnreadableError(ValueError):
    """Its message goes on from the name of the file."""


def write_archive(file: BinaryIO, contents: dict[str, Any]) -> None:
    """`contents` is a tree of tensors and plain values."""
    arrays: dict[str, Any] = {}

    def stored(value: object) -> dict[str, object]:
        if not isinstance(value, Tensor) or value.layout != torch.strided:
            raise TypeError(
                f"A posterior file holds dense tensors and plain values, but the model's state or keywords "
                f"include a {type(value).__name__}."
            )
        own = compact(value.detach()).cpu()
        arrays[name := f"array{len(arrays)}"] = (own.float() if own.dtype == torch.bfloat16 else own).numpy()
        return {"array": name, "shape": list(value.shape)}

    text = np.frombuffer(json.dumps(contents, default=stored).encode(), np.uint8)
    np.savez(file, format=_FORMAT, version=_VERSION, contents=text, **arrays)


def read_archive(file: BinaryIO) -> dict[str, Any]:
    """With its tensors on the CPU. The archive's checksums show any damage."""

    def restored(value: dict[str, Any]) -> object:
        if value.keys() != {"array", "shape"}:
            return value
        array = archive[value["array"]]
        tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
        return tensor.expand(value["shape"])

    try:
        with np.load(file, allow_pickle=False) as archive, torch.inference_mode(False):
            if str(archive["format"]) != _FORMAT:
                raise ValueError("unknown format")
            if (version := int(archive["version"])) <= _VERSION:
                return json.loads(archive["contents"].tobytes(), object_hook=restored)
    except MemoryError:
        raise
    except Exception as error:  # A damaged archive fails in many ways.
        raise UnreadableError(DAMAGED) from error
    raise UnreadableError(f"has version {version}, from a newer release. Upgrade gpytorch_adasap to read it")
