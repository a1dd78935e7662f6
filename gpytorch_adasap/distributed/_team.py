"""The devices and ranks that share a matrix, and how they talk."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Result = TypeVar("Result")


def fingerprint(*parts: Any) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(repr((part.shape, part.dtype)).encode())
            for rows in torch.atleast_1d(part.detach()).split(1 << 20):
                digest.update(rows.cpu().contiguous().numpy().tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.digest()


@functools.cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="adasap")


class Team:
    """Shards are numbered by rank, then by device. Small algebra runs on `home`."""

    def __init__(self, devices: Sequence[torch.device], group: Any = None) -> None:
        self.devices, self.home, self._group = tuple(devices), devices[0], group
        self.rank, self.ranks = (
            (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))
        )
        self.shards = self.ranks * len(devices)
        self.own_shards = range(self.rank * len(devices), (self.rank + 1) * len(devices))

    def alone(self) -> "Team":
        """This rank's devices, for work that the other ranks need not take part in."""
        return Team(self.devices)

    def each(self, work: Callable[[int], Result]) -> list[Result]:
        """Run `work(i)` for each of this rank's devices, all at once."""

        def on_device(index: int) -> Result:
            device = self.devices[index]
            guard = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
            with guard, torch.inference_mode(inference), torch.no_grad():
                return work(index)

        inference = torch.is_inference_mode_enabled()
        if len(self.devices) == 1:
            return [on_device(0)]
        pool = _workers(len(self.devices), os.getpid())
        futures = [pool.submit(on_device, index) for index in range(len(self.devices))]
        wait(futures)
        return [future.result() for future in futures]

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over ranks, on every rank. May overwrite its argument."""
        if self.ranks == 1:
            return tensor
        wire = tensor.to(self._wire).contiguous()
        with self._talking():
            dist.all_reduce(wire, group=self._group)
        return wire.to(tensor.device)

    def broadcast(self, tensor: Tensor, owner: int = 0) -> Tensor:
        """One rank's tensor, on every rank. May overwrite its argument."""
        if self.ranks == 1:
            return tensor
        wire = tensor.to(self._wire).contiguous()
        with self._talking():
            dist.broadcast(wire, dist.get_global_rank(self._group, owner), group=self._group)
        return wire.to(tensor.device)

    def leading(self, number: int) -> int:
        """The first rank's number, for seeds and for decisions that depend on a clock."""
        return number if self.ranks == 1 else int(self.broadcast(torch.tensor([number], device="cpu")))

    def agree(self, **parts: Any) -> None:
        """Raise the same error on every rank unless all of them hold the same values."""
        if self.ranks == 1:
            return
        # One fixed size, so that ranks that are at different points still get an answer.
        table = torch.zeros(self.ranks, 8, dtype=torch.int64, device="cpu")
        for column, values in enumerate(parts.items()):
            table[self.rank, column] = int.from_bytes(fingerprint(values[0], *values[1])[:7])
        table = self.sum(table)
        for name, column in zip(parts, table.T, strict=False):
            if differing := (column != column[0]).nonzero().flatten().tolist():
                raise ValueError(
                    f"The {name.replace('_', ' ')} on rank {differing[0]} differ from those on rank 0. "
                    "Every rank must make the same calls with the same data, model and options."
                )

    @property
    def _wire(self) -> torch.device:
        backend = dist.get_backend(self._group)
        if "nccl" in backend and self.home.type == "cuda":
            return self.home
        return torch.device("cuda" if backend == "nccl" else "cpu")

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank, which has died or fallen behind by more "
                "than the process group's timeout. With adasap(checkpoint=...), a restart resumes the solve."
            ) from error
