"""One share of each GPU for the leaf factors that all the models of a process keep.

Every GPyTorch module refers to itself, so a dropped model lingers until Python's collector runs. With a share
for each model, a loop that builds one at every step would fill the GPU.
"""

import threading
from typing import Protocol
from weakref import WeakKeyDictionary

import torch


class Keeper(Protocol):
    def drop_factors(self) -> None:
        """They are made again, for the same leaves, when they are next needed."""


_claims: dict[torch.device, WeakKeyDictionary[Keeper, float]] = {}  # From the oldest to the latest.
_lock = threading.Lock()


def claim(keeper: Keeper, device: torch.device, size: float, room: int) -> None:
    """Take so many bytes of the `room`, at the cost of those who have gone longest without a claim."""
    with _lock:
        claims = _claims.setdefault(device, WeakKeyDictionary())
        claims.pop(keeper, None)
        others = list(claims.items())
        claims[keeper], spare = size, room - size
        for other, taken in reversed(others):
            if (spare := spare - taken) < 0:
                other.drop_factors()
                del claims[other]
