"""The memory budget: how many bytes each cache or work space may take, whatever the number of rows."""

from typing import Literal

import torch

Use = Literal[
    "leaf factors", "factor batch", "pivot loadings", "past passes", "solve vector", "cached vector",
    "sparse factor", "grid", "block factor", "logdet patterns", "cross weights", "paths", "pinned copy",
    "kernel block", "survey entries",
]  # fmt: skip

BUDGET = 1 << 30  # Bytes for each rank. The shares add up to more, since no job has all uses at once.
SHARES: dict[Use, float] = {
    # One solve by ADASAP.
    "leaf factors": 1 / 4,  # The Cholesky factors of blocks that are kept between passes.
    "factor batch": 1 / 2,  # Those that a device makes at a time.
    "pivot loadings": 1 / 4,
    "past passes": 1 / 8,  # The changes over which it extrapolates.
    "solve vector": 5 / 128,  # A solve holds about a dozen of these on each shard.
    # One near-linear solve.
    "cached vector": 1 / 128,  # Its loops are bound by memory, so a vector should stay in the CPU's cache.
    "sparse factor": 2,  # Up to which Vecchia's factor grows by itself.
    "grid": 1 / 2,  # In float64. A split product holds about three arrays of this size.
    # Training.
    "block factor": 1,
    "logdet patterns": 1 / 4,
    # What a posterior keeps for later calls.
    "cross weights": 1 / 8,
    "paths": 1 / 2,
    "survey entries": 1 / 4,
    # Torch never frees pinned memory, so a larger copy to a GPU goes without it.
    "pinned copy": 1 / 4,
    "kernel block": 1 / 4,  # The entries that a GPU hands to one matrix product.
}
# Of a GPU's own memory.
_GPU_SHARES: dict[Use, float] = {
    "leaf factors": 1 / 8,  # For all models together.
    "factor batch": 1 / 64,
    "past passes": 1 / 16,
    "solve vector": 1 / 128,
    "block factor": 1 / 4,
}

# Factors that are kept by their number, and not their size.
SYSTEMS_KEEPING_FACTORS = 4  # In a larger batch, each system frees its factors after every solve.


def room_for(use: Use, device: torch.device | None = None) -> int:
    """The bytes that a use may take on a device."""
    if device is not None and device.type == "cuda" and use in _GPU_SHARES:
        return int(_GPU_SHARES[use] * torch.cuda.get_device_properties(device).total_memory)
    return int(SHARES[use] * BUDGET)
