"""The memory budget: what a problem cannot do without, and how caches and work spaces share the rest."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch

Use = Literal[
    "leaf factors", "factor batch", "one block", "pivot loadings", "past passes", "solve vector",
    "whole factor", "sparse factor", "grid", "block factor", "logdet patterns", "lanczos basis",
    "cross weights", "paths", "survey entries", "streamed rows", "local models", "wide columns",
]  # fmt: skip

_GB, _ANY = 1 << 30, math.inf
CACHED_VECTOR = _GB // 128  # Loops that are bound by memory should keep a vector in the CPU's cache.
PINNED_COPY = _GB // 4  # Torch never frees pinned memory, so a larger copy to a GPU goes without it.
KERNEL_BLOCK = _GB // 4  # The entries that a GPU hands to one matrix product.
SYSTEMS_KEEPING_FACTORS = 4  # In a larger batch, each system frees its factors after every solve.
_MOST_HALVINGS = 8


class Share(NamedTuple):
    """Of a device's spare memory. More than the bytes given for its kind of device would gain little."""

    of_spare: float
    on_cpu: float
    on_gpu: float = _ANY


# The shares add up to more than 1, since no job has all uses at once.
SHARES: dict[Use, Share] = {
    # One solve by ADASAP.
    "leaf factors": Share(1 / 8, _GB / 4),  # Kept between passes. A GPU's are for all models together.
    "factor batch": Share(1 / 64, _GB / 2),  # Those that a device makes at a time, in about four arrays.
    "one block": Share(1 / 16, _ANY),  # In float64.
    "pivot loadings": Share(1 / 16, _GB / 4, _GB / 4),
    "past passes": Share(1 / 16, _GB / 8),  # The changes over which it extrapolates.
    "solve vector": Share(1 / 64, 5 * _GB / 128),  # A solve holds about a dozen of these on each shard.
    "streamed rows": Share(1 / 64, _GB, _GB),  # Those of other shards, with their columns.
    # Other solves.
    "whole factor": Share(1 / 2, _ANY),
    "sparse factor": Share(1 / 4, 2 * _GB),  # Up to which Vecchia's factor grows by itself.
    "grid": Share(1 / 16, _GB / 2),  # In float64. A split product holds about three arrays of this size.
    # Training.
    "block factor": Share(1 / 4, _GB),
    "logdet patterns": Share(1 / 32, _GB / 4, _GB / 4),
    "lanczos basis": Share(1 / 8, _ANY),
    # Predictions, and what a posterior keeps for later ones.
    "wide columns": Share(1 / 32, _ANY),  # Right-hand sides for test points or draws, in about six arrays.
    "local models": Share(1 / 128, _GB / 128, _GB / 8),  # Their sites' points, in about a dozen arrays.
    "cross weights": Share(1 / 32, _GB / 8, _GB / 8),
    "paths": Share(1 / 16, _GB / 2, _GB / 2),
    "survey entries": Share(1 / 32, _GB / 4, _GB / 4),
}


class Need(NamedTuple):
    """The bytes for each row that some work cannot do without, when every share is at its least."""

    with_data: float  # On the device that holds the data.
    in_shards: float  # Shared among the shards.
    on_host: float


def need_of_solves(width: int, columns: int, is_near_linear: bool) -> Need:
    """For points of this `width`, and a right-hand side of so many columns, which are solved one by one."""
    return Need(8 * width + 40 + 48 * columns, 24 * width + 160, 48 * width + 120 + 600 * is_near_linear)


def need_of_training(width: int, columns: int, is_near_linear: bool) -> Need:
    """Lanczos takes all its `columns` at once. A dense one has seven probes, and blocks of 128 rows."""
    columns, blocks = (columns, 0) if is_near_linear else (max(8, columns), 512)
    solves = need_of_solves(width, 1, is_near_linear)
    return Need(
        solves.with_data + 16 * width + 32 + 32 * columns,
        solves.in_shards + 16 * width + blocks + 72 * columns,
        solves.on_host,
    )


# Beside those, for tiles and blocks that do not grow with the rows.
FIXED_NEED = {"cpu": 96e6, "cuda": 400e6}


def free_on(gpu: torch.device) -> int:
    """With what torch holds unused. It is rounded down, so that small changes alter no plan or result."""
    free = (
        torch.cuda.mem_get_info(gpu)[0] + torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
    )
    dropped = max(0, free.bit_length() - 5)
    return free >> dropped << dropped


@dataclass
class Pressure:
    """How often a context has run out of memory. Each time halves every share."""

    halvings: int = 0

    def rise(self) -> bool:
        """False once the shares are too small to matter."""
        self.halvings += (may_rise := self.halvings < _MOST_HALVINGS)
        return may_rise


@dataclass
class Budget:
    """For one matrix. Its tables are by the kind of device, and hold for each device of that kind."""

    limit: float = math.inf  # The user's.
    pressure: Pressure = field(default_factory=Pressure)
    free: dict[str, float] = field(default_factory=dict)  # When the work began, where that is known.
    needed: dict[str, float] = field(default_factory=dict)

    def available(self, kind: str) -> float:
        return min(self.limit, self.free.get(kind, math.inf))

    def room_for(self, use: Use, device: torch.device) -> int:
        """The bytes that a use may take on a device."""
        share, kind = SHARES[use], "cuda" if device.type == "cuda" else "cpu"
        spare = max(0.0, self.available(kind) - self.needed.get(kind, 0.0) - FIXED_NEED[kind] / 2)
        most = share.on_gpu if kind == "cuda" else share.on_cpu
        return int(min(share.of_spare * spare, most, 2.0**60) / 2**self.pressure.halvings)
