"""Moves tensors between devices: without stalling a GPU, and off a device that has no float64."""

from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import torch
from torch import Tensor

from ..policy._memory import PINNED_COPY

CPU = torch.device("cpu")


class Placed(Protocol):
    """A tensor or a linear operator."""

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def device(self) -> torch.device: ...


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on a device. Only a copy to the CPU makes the caller wait.

    A copy between two GPUs waits for all that is queued on both. So send everything before any long launch.
    """
    if tensor.device == device or device.type != "cuda":
        return tensor.to(device)
    if tensor.device.type == "cpu" and tensor.nbytes <= PINNED_COPY:
        with current(device):  # Pinning would otherwise open a context on the first GPU, in every rank.
            tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=True)


def current(device: torch.device) -> AbstractContextManager[object]:
    """Triton and KeOps launch on the current GPU, wherever their arguments are."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def working_device(device: torch.device) -> torch.device:
    """Where we keep data that the user has on `device`. Apple's MPS has no float64."""
    return CPU if device.type == "mps" else device


def workable(tensor: Tensor) -> Tensor:
    return tensor.to(working_device(tensor.device))


def widened(tensor: Tensor) -> Tensor:
    """A user's tensor in float64, on its working device."""
    return workable(tensor).double()


def narrowed(result: Tensor, like: Placed, dtype: torch.dtype | None = None) -> Tensor:
    """Our result on the user's device, in that tensor's dtype unless one is given."""
    return result.to(dtype or like.dtype).to(like.device)
