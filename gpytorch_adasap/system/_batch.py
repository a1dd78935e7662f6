"""Batches of systems. Batch elements with the same matrix share one system, as columns of one solve."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..context._scope import Scope
from ..kernels._function import KernelFunction
from ..matrix._noise import Noise
from ..policy._memory import SYSTEMS_KEEPING_FACTORS
from ..support._devices import workable
from ..support._shapes import broadcast
from ._system import System


def _repeats(tensor: Tensor, dim: int) -> bool:
    """Whether all slices along a dimension are the same, in value and for autograd."""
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
    """Every index into a batch shape, in row-major order."""
    return itertools.product(*map(range, shape))


def map_columns(shape: tuple[int, ...], work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Call `work(number, *matrices)` once for each of the distinct systems, whose batch shape is `shape`.

    The batch dimensions that a system spans are folded into its columns, and unfolded from the result's.
    """
    batch = broadcast(shape, *(tensor.shape[:-2] for tensor in tensors))
    shape = (1,) * (len(batch) - len(shape)) + shape
    own = [dim for dim, size in enumerate(shape) if size != 1]
    shared = [dim for dim, size in enumerate(shape) if size == 1]
    order = [*own, len(batch), *shared, len(batch) + 1]
    width = tensors[0].shape[-1]
    folded = [
        workable(tensor)
        .expand(*batch, *tensor.shape[-2:])
        .permute(order)
        .reshape(math.prod(shape), tensor.shape[-2], math.prod(batch[dim] for dim in shared) * width)
        for tensor in tensors
    ]
    results = [work(element, *(tensor[element] for tensor in folded)) for element in range(math.prod(shape))]
    stacked = results[0][None] if len(results) == 1 else torch.stack(results)
    sizes = [*batch, stacked.shape[1], width]
    return stacked.reshape([sizes[dim] for dim in order]).permute(
        sorted(range(len(order)), key=order.__getitem__)
    )


def build_systems(
    function: KernelFunction,
    x: Tensor,
    hyperparameters: Tensor,
    noise: Tensor,
    scope: Scope,
    permits_cholesky: bool = False,
    coupling: Tensor | None = None,
) -> tuple[tuple[int, ...], list[System]]:
    """The shape of the distinct systems in a batch, and those systems. `coupling` is `Noise`'s."""
    tables = [noise] if coupling is None else [noise, coupling.expand(*noise.shape[:-1], -1, -1)]
    shape = distinct_shape(x, hyperparameters, *tables, batch_dims=x.dim() - 2)
    keep_factors = math.prod(shape) <= SYSTEMS_KEEPING_FACTORS
    return shape, [
        System(
            function,
            x[i],
            hyperparameters[i],
            Noise(*(own[i] for own in tables)),
            scope,
            keep_factors,
            permits_cholesky,
        )
        for i in indices(shape)
    ]


def by_key(keys: Tensor, work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Call `work(key, *groups)` on the batch elements of each key, with one leading dimension for them."""
    keys = workable(keys)
    flat = [workable(tensor).reshape(keys.numel(), *tensor.shape[keys.dim() :]) for tensor in tensors]
    distinct = keys.unique().tolist()
    if len(distinct) == 1:
        result = work(distinct[0], *flat)
    else:
        chosen = [(keys.flatten() == key).nonzero().flatten() for key in distinct]
        parts = [work(key, *(t[rows] for t in flat)) for key, rows in zip(distinct, chosen, strict=True)]
        result = torch.cat(parts)[torch.cat(chosen).argsort()]
    return result.reshape((*keys.shape, *result.shape[1:]))


def pick_columns(table: Tensor, columns: Tensor) -> Tensor:
    """table[..., :, column] for each of the `columns`, whose shape broadcasts with the table's batch."""
    batch = broadcast(table.shape[:-2], columns.shape)
    index = workable(columns)[..., None, None].expand(*batch, table.shape[-2], 1)
    return table.expand(*batch, -1, -1).gather(-1, index).squeeze(-1)
