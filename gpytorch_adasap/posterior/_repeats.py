"""Evaluates repeated test points once. An acquisition function repeats its baseline for every candidate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support._autograd import Gradients, backward_pass, pull_back


def distinct_rows(points: Tensor) -> tuple[Tensor, Tensor]:
    """The place of one of each distinct row, and for each row its place among those."""
    table = np.ascontiguousarray(points.detach().cpu().numpy())
    keys = table.view(f"V{table.shape[1] * table.itemsize}")[:, 0]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return torch.from_numpy(first).to(points.device), torch.from_numpy(inverse).to(points.device)


def at_each_point(function: Callable[..., Tensor], groups: Tensor, *others: Tensor) -> Tensor:
    """`function(points, *others)`, which gives a row for each point, at (groups, t, features) points."""
    points = groups.flatten(0, 1)
    if len(groups) > 1 and points.numel():
        first, inverse = distinct_rows(points)
        if not (points.requires_grad and torch.is_grad_enabled()):
            if len(first) < len(points):
                return function(points[first], *others)[inverse].unflatten(0, groups.shape[:2])
        elif 2 * len(first) <= len(points):
            return _Repeated.apply(function, first, inverse, points, *others).unflatten(0, groups.shape[:2])
    return function(points, *others).unflatten(0, groups.shape[:2])


class _Repeated(torch.autograd.Function):
    """Equal points have gradients of their own, so the backward pass visits each whose value was used."""

    @staticmethod
    def forward(ctx: Any, function: Callable, first: Tensor, inverse: Tensor, *tensors: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*tensors)
        return function(tensors[0][first], *tensors[1:])[inverse]

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        points, *others = ctx.saved_tensors
        is_used = cotangent.reshape(len(points), -1).ne(0).any(1) | torch.is_grad_enabled()
        is_used[0] = True  # Not every function takes an empty table.
        used = is_used.nonzero()[:, 0]
        own, *in_others = pull_back(
            ctx.function, cotangent[used], (points[used], *others), ctx.needs_input_grad[3:]
        )
        assert own is not None
        return None, None, None, torch.zeros_like(points).index_copy(0, used, own), *in_others
