"""A record of all that a model holds, by which a later call can quickly tell that nothing has changed."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_PLAIN = (bool, int, float, complex, str, bytes, type(None), torch.dtype, torch.device, np.generic)
_CONTAINERS = (torch.nn.Module, dict, list, tuple)
_SKIPPED = "prediction_strategy"
_SPARSEST = 4  # A view is compared with its gaps, up to so many times its size. Gathering it is slower.


def _memory(tensor: Tensor) -> Tensor | np.ndarray:
    """The memory behind a tensor. It shows edits through `.data` or NumPy, which its version does not."""
    if tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64) and tensor.is_contiguous():
        return tensor.numpy(force=True)
    tensor = tensor.detach().resolve_conj().resolve_neg()
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    if not tensor.numel() or span > _SPARSEST * tensor.numel():
        tensor, span = tensor.contiguous(), tensor.numel()
    memory = tensor.as_strided((span,), (1,)).view(torch.uint8)
    return memory.numpy() if memory.is_cpu else memory


class _Contents:
    """A module's attributes, and those of the modules and containers among them."""

    def __init__(self, module: torch.nn.Module) -> None:
        self.plain: list[object] = []  # Names, shapes, simple values, and the identities of other objects.
        self.arrays: list[Tensor | np.ndarray] = []
        self.pending: list[tuple[object, object]] = [(None, module)]  # Kept, so that no identity is reused.
        seen: set[int] = set()
        for key, value in self.pending:  # It grows as containers are opened.
            if isinstance(value, _PLAIN):
                self.plain += key, type(value), value
            elif isinstance(value, _CONTAINERS) and id(value) not in seen:
                seen.add(id(value))
                self.plain += key, type(value), self._open(value)
            else:
                self.plain += key, self._described(value)

    def _open(self, container: Any) -> int:
        table = vars(container) if isinstance(container, torch.nn.Module) else container
        pairs = table.items() if isinstance(table, dict) else enumerate(table)
        # Most of a module's attributes are empty tables of hooks.
        own = [pair for pair in pairs if (not isinstance(pair[1], dict) or pair[1]) and pair[0] != _SKIPPED]
        self.pending += own
        return len(own)

    def _described(self, value: object) -> object:
        if isinstance(value, Tensor) and value.layout == torch.strided:
            self.arrays.append(_memory(value))
            return value.shape, value.stride(), value.dtype, value.device
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
            return value.shape, value.dtype
        return id(value)


class Snapshot:
    def __init__(self, module: torch.nn.Module) -> None:
        self._contents = _Contents(module)
        self._copies = [
            a.clone() if isinstance(a, Tensor) else bytearray(a.data) for a in self._contents.arrays
        ]

    def matches(self, module: torch.nn.Module) -> bool:
        now = _Contents(module)
        return now.plain == self._contents.plain and all(map(_same_bytes, self._copies, now.arrays))


def _same_bytes(copy: Tensor | bytearray, array: Any) -> bool:
    """On a CPU, comparing buffers is far quicker than `torch.equal`."""
    return torch.equal(copy, array) if isinstance(copy, Tensor) else copy == array.data
