"""Copies and comparisons of batched tables of shape (..., rows, columns), which may be expanded views."""

import torch
from torch import Tensor

# Of a column's largest value: what a network's rounding may change when it is given more rows.
_ROUNDING = {torch.float32: 3e-5, torch.float64: 1e-11}


def compact(tensor: Tensor) -> Tensor:
    """Without the repeats of an expanded tensor."""
    if 0 not in tensor.stride():
        return tensor
    return tensor[tuple(slice(1 if stride == 0 else None) for stride in tensor.stride())]


def copied(tensor: Tensor) -> Tensor:
    return compact(tensor).clone().expand(tensor.shape)


def identical(a: Tensor, b: Tensor) -> bool:
    if (a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device):
        return False
    return torch.equal(*torch.broadcast_tensors(compact(a), compact(b)))


def agree_to_rounding(a: Tensor, b: Tensor, allowance: float = 1.0) -> bool:
    """Whether two tables are the same but for rounding."""
    if a.shape[-2:] != b.shape[-2:]:
        return False
    share = allowance * max(_ROUNDING.get(table.dtype, 0) for table in (a, b))
    a, b = torch.broadcast_tensors(compact(a.detach()), compact(b.detach()))
    return torch.equal(a, b) or not ((a - b).abs() > share * a.abs().amax(-2, keepdim=True)).any()


def folded(table: Tensor, batch: torch.Size) -> Tensor:
    """With the batch dimensions that `batch` lacks turned into more rows."""
    full = torch.broadcast_shapes(batch, table.shape[:-2])
    padded = (1,) * (len(full) - len(batch)) + tuple(batch)
    order = sorted(range(len(full)), key=lambda dim: padded[dim] == 1)
    return table.expand(*full, -1, -1).permute(*order, -2, -1).reshape(*batch, -1, table.shape[-1])
