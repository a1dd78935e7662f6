"""The vectors of a Lanczos run, which grow with its passes and are read only once, at its end."""

import tempfile
from typing import IO

import torch
from torch import Tensor

from ..matrix._columns import Columns, Placement
from ..support._devices import CPU


class Basis:
    """A stack. Those that find no room on a GPU go to the host, and from there to a nameless file."""

    def __init__(self, placement: Placement, dtype: torch.dtype) -> None:
        self._placement, self._dtype, self._shards = placement, dtype, placement.shards
        self._room = {d: self._shards.room_for("lanczos basis", d) for d in (*self._shards.devices, CPU)}
        self._stack: list[list[Tensor | torch.Size]] = []  # A part that is in the file leaves its shape.
        self._file: IO[bytes] | None = None

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()

    def __len__(self) -> int:
        return len(self._stack)

    def append(self, columns: Columns) -> None:
        self._stack.append([self._stored(part.to(self._dtype)) for part in columns.parts])

    def _stored(self, part: Tensor) -> Tensor | torch.Size:
        for device in (part.device, CPU):
            if part.nbytes <= self._room[device]:
                self._room[device] -= part.nbytes
                return part.to(device)
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        self._file.write(part.cpu().contiguous().numpy().data)
        return part.shape

    def _restored(self, stored: Tensor | torch.Size) -> Tensor:
        if isinstance(stored, Tensor):
            return stored
        assert self._file is not None
        part = torch.empty(stored, dtype=self._dtype, device=CPU)
        start = self._file.seek(-part.nbytes, 1)
        self._file.readinto(part.numpy().data)  # type: ignore[attr-defined]
        self._file.seek(start)
        return part

    def pop(self) -> Columns:
        """The latest. It may be in float32, and is only good for adding to others."""
        parts = [self._restored(stored) for stored in reversed(self._stack.pop())][::-1]
        pairs = zip(parts, self._shards.devices, strict=True)
        return Columns(self._placement, [part.to(device) for part, device in pairs])
