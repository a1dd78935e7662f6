"""The processes that share a solve, and the collectives between them."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor

from ..support._checks import is_out_of_memory
from ..support._devices import CPU, current, send
from ..support._fingerprint import fingerprint

_ONE_RANK_A_GPU = "NCCL allows one rank on each GPU. Start fewer ranks, or use the gloo back end."


def own_gpus(group: "dist.ProcessGroup") -> list[torch.device]:
    """This rank's share of the visible GPUs. NCCL refuses two ranks on one."""
    count = torch.cuda.device_count()
    if (bound := getattr(group, "bound_device_id", None)) is not None and bound.type == "cuda":
        return [bound]
    if count <= 1:
        return [torch.device("cuda", index) for index in range(count)]
    # torchrun sets both. Without it, ranks are taken to fill one machine after another.
    local_size = int(os.environ.get("LOCAL_WORLD_SIZE", min(count, dist.get_world_size())))
    local_rank = int(os.environ.get("LOCAL_RANK", dist.get_rank())) % local_size
    if local_size > count and "nccl" in dist.get_backend_config(group):
        raise ValueError(f"This machine has {local_size} ranks, but only {count} GPUs. {_ONE_RANK_A_GPU}")
    if (share := count // local_size) > 1:
        return [torch.device("cuda", local_rank * share + index) for index in range(share)]
    # A current device other than the first was set by the user.
    return [torch.device("cuda", torch.cuda.current_device() or local_rank % count)]


class Ranks:
    """With no group or one rank, every collective returns its argument."""

    def __init__(self, group: "dist.ProcessGroup | None", main_device: torch.device) -> None:
        self._group, self.main_device = group, main_device
        self.rank, self.num_ranks = (
            (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))
        )

    def start_all_reduce(self, tensor: Tensor) -> Callable[[], Tensor]:
        """Begin `all_reduce`, and return the function that waits for its result."""
        if self.num_ranks == 1:
            return lambda: tensor
        message = send(tensor, self._collective_device).contiguous()
        with self._communicating(message.device):
            work = dist.all_reduce(message, group=self._group, async_op=True)

        def result() -> Tensor:
            with self._communicating(message.device):
                work.wait()  # Under NCCL it is the GPU's queue that waits, and not the caller.
            return send(message, tensor.device)

        return result

    def all_reduce(self, tensor: Tensor) -> Tensor:
        """The sum over ranks, on every rank. May overwrite its argument."""
        return self.start_all_reduce(tensor)()

    def broadcast(self, tensor: Tensor, owner: int = 0) -> Tensor:
        """One rank's tensor, on every rank. May overwrite its argument."""
        if self._group is None or self.num_ranks == 1:
            return tensor
        message = send(tensor, self._collective_device).contiguous()
        with self._communicating(message.device):
            dist.broadcast(message, dist.get_global_rank(self._group, owner), group=self._group)
        return send(message, tensor.device)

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
        """A group serves some kinds of device. One with no named back end may serve CUDA alone."""
        assert self._group is not None
        kinds = {pair.split(":")[0] for pair in dist.get_backend_config(self._group).split(",")}
        if self.main_device.type in kinds:
            return self.main_device
        return CPU if "cpu" in kinds else own_gpus(self._group)[0]

    @contextmanager
    def _communicating(self, device: torch.device) -> Iterator[None]:
        try:
            with current(device):
                yield
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            if "Duplicate GPU" in str(error):  # Each rank may see just one, so only NCCL can tell.
                raise ValueError(
                    f"Rank {self.rank} shares its GPU with another. {_ONE_RANK_A_GPU}"
                ) from error
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank, which has died or fallen behind by more "
                "than the process group's timeout. With adasap(checkpoint=...), a restart resumes the solve."
            ) from error
