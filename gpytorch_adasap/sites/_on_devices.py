"""Shares a batch of local models among this rank's devices."""

from itertools import zip_longest

import torch
from torch import Tensor

from ..backends._protocol import LocalSolves
from ..matrix._matrix import KernelMatrix
from ..support._devices import send


def local_solves(
    matrix: KernelMatrix, sites: Tensor, precisions: Tensor, rhs: Tensor, dtype: torch.dtype = torch.float64
) -> LocalSolves:
    """As a back end's, in batches that fit."""
    shards, tables = matrix.shards, [table.detach() for table in (sites, precisions, rhs)]
    devices = [own for own in dict.fromkeys(shards.devices) if own.type == shards.main_device.type]
    backends, step = [matrix.backend_on(device) for device in devices], -(-len(sites) // len(devices))
    if shards.main_device.type != "cpu":  # A CPU takes them a few at a time by itself.
        step = min(step, shards.room_for("factor batch") // (3 * dtype.itemsize * sites.shape[1] ** 2))
    batches, found = zip(*(table.split(max(1, step)) for table in tables), strict=True), []
    # In each round, all batches are sent before any is worked on, and fetched after all have been.
    for turn in zip_longest(*[batches] * len(devices)):
        sent = [[send(t, device) for t in own] for own, device in zip(turn, devices, strict=True) if own]
        solves = [
            b.local_solves(own[0], own[1], own[2], dtype) for b, own in zip(backends, sent, strict=False)
        ]
        found += [[send(part, rhs.device) for part in own] for own in solves]
    return LocalSolves(*map(torch.cat, zip(*found, strict=True)))
