"""A batch of systems, in which members with the same matrix share one."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ._system import System
from .kernels._function import KernelFunction
from .settings import _Run

_KEPT_WORKSPACES = 4


def _repeats(tensor: Tensor, dim: int) -> bool:
    if tensor.shape[dim] == 1:
        return True
    if tensor.requires_grad and torch.is_grad_enabled():  # Equal copies still have gradients of their own.
        return tensor.stride(dim) == 0 and not tensor.is_leaf
    return tensor.stride(dim) == 0 or torch.equal(tensor, tensor.narrow(dim, 0, 1).expand_as(tensor))


def distinct_shape(*tensors: Tensor, batch_dims: int) -> tuple[int, ...]:
    """The batch shape, with 1 along each dimension in which no tensor varies."""
    sizes = enumerate(tensors[0].shape[:batch_dims])
    return tuple(1 if size and all(_repeats(t, dim) for t in tensors) else size for dim, size in sizes)


def indices(shape: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def map_columns(shape: tuple[int, ...], work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Call `work(member, *matrices)` once for each member of `shape`.

    The batch dimensions that a member spans are folded into its columns, and unfolded from the result's.
    """
    batch = torch.broadcast_shapes(shape, *(tensor.shape[:-2] for tensor in tensors))
    shape = (1,) * (len(batch) - len(shape)) + shape
    own = [dim for dim, size in enumerate(shape) if size != 1]
    shared = [dim for dim, size in enumerate(shape) if size == 1]
    order = [*own, len(batch), *shared, len(batch) + 1]
    width = tensors[0].shape[-1]
    folded = [
        tensor.expand(*batch, *tensor.shape[-2:])
        .permute(order)
        .reshape(math.prod(shape), tensor.shape[-2], math.prod(batch[dim] for dim in shared) * width)
        for tensor in tensors
    ]
    results = [work(member, *(tensor[member] for tensor in folded)) for member in range(math.prod(shape))]
    stacked = results[0][None] if len(results) == 1 else torch.stack(results)
    sizes = [*batch, stacked.shape[1], width]
    return stacked.reshape([sizes[dim] for dim in order]).permute(
        sorted(range(len(order)), key=order.__getitem__)
    )


def build_systems(
    function: KernelFunction, x: Tensor, hyperparameters: Tensor, noise: Tensor, run: _Run
) -> tuple[tuple[int, ...], list[System]]:
    """The shape of the distinct systems in a batch, and those systems."""
    shape = distinct_shape(x, hyperparameters, noise, batch_dims=x.dim() - 2)
    keeps = math.prod(shape) <= _KEPT_WORKSPACES
    return shape, [System(function, x[i], hyperparameters[i], noise[i], run, keeps) for i in indices(shape)]
