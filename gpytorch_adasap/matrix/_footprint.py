"""Holds a matrix's work to the memory that there is: refuses what cannot fit, and retries what ran out."""

import gc
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import torch

from ..policy._memory import FIXED_NEED, Need
from ..support._checks import is_out_of_memory
from ._shards import Shards

Result = TypeVar("Result")


def bytes_needed(shards: Shards, home: torch.device, rows: int, need: Need) -> dict[str, float]:
    """On the fullest device of each kind."""
    each = Counter[torch.device]()
    shares = [(device, need.in_shards / shards.count) for device in shards.devices]
    for device, size in (*shares, (home, need.with_data), (torch.device("cpu"), need.on_host)):
        each[device] += int(size * rows)
    return {d.type: max(size for other, size in each.items() if other.type == d.type) for d in each}


def set_aside(shards: Shards, home: torch.device, rows: int, need: Need) -> None:
    """Keep caches out of the memory that this work needs."""
    for kind, size in bytes_needed(shards, home, rows, need).items():
        shards.budget.needed[kind] = max(size, shards.budget.needed.get(kind, 0.0))


def require(shards: Shards, home: torch.device, rows: int, need: Need, work: str) -> None:
    """As `set_aside`, but raises `MemoryError` if the work cannot fit. Every rank must call."""
    budget = shards.budget
    for kind, size in bytes_needed(shards, home, rows, need).items():
        if size > budget.free.get(kind, torch.inf):  # The figure may be old, or dropped models may linger.
            gc.collect()
            shards.measure_gpus(home)
        total, place = size + FIXED_NEED[kind], "the CPU" if kind == "cpu" else "a GPU"
        if total > budget.limit:
            cause, remedy = f"max_memory is {_gb(budget.limit)}", "Raise max_memory"
        elif size > budget.available(kind):
            cause, remedy = f"{_gb(budget.available(kind))} is free there", "Free some memory"
        else:
            continue
        if kind == "cuda":
            remedy += ", leave the model on the CPU and pass more GPUs in devices="
        raise MemoryError(
            f"{work} with {rows:,} rows needs about {_gb(total)} on {place}, but {cause}. {remedy}, or use "
            "fewer rows."
        )
    set_aside(shards, home, rows, need)


def _gb(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def retried(shards: Shards, work: Callable[[], Result]) -> Result:
    """Each time that `work` runs out of memory, halve every share and begin again.

    One rank could not begin again without the others, so ranks raise the error.
    """
    while True:
        try:
            return work()
        except (MemoryError, RuntimeError) as error:
            if not (is_out_of_memory(error) and shards.num_ranks == 1 and shards.budget.pressure.rise()):
                raise
        # Only here has the error let go of its frames, and so of their tensors.
        gc.collect()
