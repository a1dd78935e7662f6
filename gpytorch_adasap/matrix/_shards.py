"""The devices and ranks that share a matrix, and the collectives between them."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._fingerprint import fingerprint

Result = TypeVar("Result")

_GPU_SPEED = 100  # From the ratio of their peak rates. It was never measured.


@functools.cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="adasap")


class Shards:
    """A shard is one device of one rank. They are numbered by rank, then by device.

    `count` is the number of all shards, and `local` the numbers of this rank's. Block-sized algebra runs on
    `main_device`. With one rank, every collective returns its argument.
    """

    def __init__(self, devices: Sequence[torch.device], group: "dist.ProcessGroup | None" = None) -> None:
        self.devices, self.main_device, self._group = tuple(devices), devices[0], group
        self.rank, self.num_ranks = (
            (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))
        )
        self.count = self.num_ranks * len(devices)
        self.local = range(self.rank * len(devices), (self.rank + 1) * len(devices))

    @property
    def dense_speed(self) -> float:
        """A guess at the speed of dense products on all shards, beside one CPU's."""
        return self.num_ranks * max(1, _GPU_SPEED * sum(device.type == "cuda" for device in self.devices))

    def on_this_rank(self) -> "Shards":
        """This rank's devices, for work that the other ranks need not take part in."""
        return Shards(self.devices)

    def on_each_device(self, work: Callable[[int], Result]) -> list[Result]:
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

    def all_reduce(self, tensor: Tensor) -> Tensor:
        """The sum over ranks, on every rank. May overwrite its argument."""
        if self.num_ranks == 1:
            return tensor
        message = tensor.to(self._collective_device).contiguous()
        with self._explaining_failures():
            dist.all_reduce(message, group=self._group)
        return message.to(tensor.device)

    def broadcast(self, tensor: Tensor, owner: int = 0) -> Tensor:
        """One rank's tensor, on every rank. May overwrite its argument."""
        if self._group is None or self.num_ranks == 1:
            return tensor
        message = tensor.to(self._collective_device).contiguous()
        with self._explaining_failures():
            dist.broadcast(message, dist.get_global_rank(self._group, owner), group=self._group)
        return message.to(tensor.device)

    def from_first_rank(self, number: int) -> int:
        """The first rank's number, for seeds and for decisions that depend on a clock."""
        return number if self.num_ranks == 1 else int(self.broadcast(torch.tensor([number], device="cpu")))

    def check_ranks_agree(self, **parts: tuple[object, ...]) -> None:
        """Raise the same error on every rank unless all of them hold the same values."""
        if self.num_ranks == 1:
            return
        # One fixed size, so that ranks that are at different points still get an answer.
        table = torch.zeros(self.num_ranks, 8, dtype=torch.int64, device="cpu")
        for position, (name, values) in enumerate(parts.items()):
            table[self.rank, position] = int.from_bytes(fingerprint(name, *values)[:7])
        table = self.all_reduce(table)
        for name, column in zip(parts, table.T, strict=False):
            if differing := (column != column[0]).nonzero().flatten().tolist():
                raise ValueError(
                    f"The {name.replace('_', ' ')} on rank {differing[0]} differ from those on rank 0. "
                    "Every rank must make the same calls with the same data, model and options."
                )

    @property
    def _collective_device(self) -> torch.device:
        backend = dist.get_backend(self._group)
        if "nccl" in backend and self.main_device.type == "cuda":
            return self.main_device
        return torch.device("cuda" if backend == "nccl" else "cpu")

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank, which has died or fallen behind by more "
                "than the process group's timeout. With adasap(checkpoint=...), a restart resumes the solve."
            ) from error
