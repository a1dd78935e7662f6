"""The devices and ranks that share a matrix, and the back ends that run on them."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from ..backends._choice import BackendName, choose_backend
from ..backends._protocol import Backend
from ..kernels._function import KernelFunction
from ..policy._memory import Budget, Pressure, Use, free_on
from ..policy._precision import has_slow_float64
from ..policy._rates import GPU_SPEED
from ..support._devices import current, send
from ._ranks import Ranks

if TYPE_CHECKING:  # Some builds of torch have no distributed package.
    from torch.distributed import ProcessGroup

Result = TypeVar("Result")


@functools.cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="adasap")


class Shards(Ranks):
    """A shard is one device of one rank. They are numbered by rank, then by device.

    `count` is the number of all shards, and `local` the numbers of this rank's. Block-sized algebra runs on
    `main_device`.
    """

    def __init__(
        self,
        devices: Sequence[torch.device],
        group: "ProcessGroup | None" = None,
        backend: BackendName = "auto",
        budget: Budget | None = None,
    ) -> None:
        super().__init__(group, devices[0])
        self.devices, self.backend, self.budget = tuple(devices), backend, budget or Budget()
        self.has_slow_float64 = False  # Until the GPUs have been measured.
        self.count = self.num_ranks * len(devices)
        self.local = range(self.rank * len(devices), (self.rank + 1) * len(devices))

    @property
    def dense_speed(self) -> float:
        """The modelled speed of dense products on all shards, beside one CPU's."""
        return self.num_ranks * max(1, GPU_SPEED * sum(device.type == "cuda" for device in self.devices))

    def measure_gpus(self, home: torch.device) -> None:
        """Plan for the fullest and the slowest GPU of any rank, so that all plan alike. All must call."""
        gpus = {device for device in (*self.devices, home) if device.type == "cuda"}
        if gpus or self.num_ranks > 1:
            table = torch.zeros(2, self.num_ranks, dtype=torch.float64, device="cpu")
            table[0, self.rank] = min(map(free_on, gpus), default=torch.inf)
            table[1, self.rank] = any(map(has_slow_float64, self.devices))
            free, slow = self.all_reduce(table)
            self.budget.free["cuda"], self.has_slow_float64 = float(free.min()), bool(slow.any())

    def room_for(self, use: Use, device: torch.device | None = None) -> int:
        """The bytes that a use may take on one device, or else on each of ours. Every rank gets the same."""
        return min(self.budget.room_for(use, own) for own in ([device] if device else self.devices))

    def on_this_rank(self) -> "Shards":
        """This rank's devices, for work that the other ranks need not take part in."""
        # If that work runs out of memory, the plans that ranks share must stay as they are.
        budget = self.budget if self.num_ranks == 1 else replace(self.budget, pressure=Pressure())
        own = Shards(self.devices, None, self.backend, budget)
        own.has_slow_float64 = self.has_slow_float64
        return own

    def backends(self, function: KernelFunction, coefficients: Tensor) -> list[Backend]:
        """One for each of this rank's devices."""
        return [
            choose_backend(function, coefficients, d, self.devices.count(d), self.backend)
            for d in self.devices
        ]

    def to_each(self, tensor: Tensor) -> list[Tensor]:
        """The tensor on each of this rank's devices."""
        copies = {device: send(tensor, device) for device in dict.fromkeys(self.devices)}
        return [copies[device] for device in self.devices]

    def total(self, parts: Sequence[Tensor]) -> Tensor:
        """The sum of a tensor from each local device, on the main one. May overwrite the first."""
        here = [send(part, self.main_device) for part in parts]
        return torch.stack(here).sum(0) if len(here) > 2 else functools.reduce(Tensor.add_, here)

    def on_each_device(self, work: Callable[[int], Result]) -> list[Result]:
        """Run `work(i)` for each of this rank's devices, all at once. It must not copy between devices.

        A launch on a GPU returns at once, so the calling thread serves them all. Each CPU shard has a thread.
        """

        def on_device(index: int) -> Result:
            with current(self.devices[index]), torch.inference_mode(inference), torch.no_grad():
                return work(index)

        inference, indices = torch.is_inference_mode_enabled(), range(len(self.devices))
        threaded = [index for index in indices if self.devices[index].type == "cpu" and len(indices) > 1]
        futures = {index: _workers(len(threaded), os.getpid()).submit(on_device, index) for index in threaded}
        try:
            queued = {index: on_device(index) for index in indices if index not in futures}
        finally:
            if futures:
                wait(futures.values())
        return [futures[index].result() if index in futures else queued[index] for index in indices]
