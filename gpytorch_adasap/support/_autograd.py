"""What our backward passes share: batched cotangents, higher derivatives, and refusals."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._guards import guarded

Gradients = tuple[Tensor | None, ...]

_jobs: dict[int, Callable[[Tensor], Tensor]] = {}


@functools.cache
def _library() -> torch.library.Library:
    """An operator with no batching rule, which torch therefore calls once for each cotangent of a batch."""
    library = torch.library.Library("gpytorch_adasap", "FRAGMENT")
    library.define("one_by_one(Tensor cotangent, int job) -> Tensor")
    library.impl("one_by_one", lambda cotangent, job: _jobs[job](cotangent), "CompositeImplicitAutograd")
    return library


def _joined(tensors: Sequence[Tensor | None]) -> Tensor:
    return torch.cat([tensor.reshape(-1).double() for tensor in tensors if tensor is not None])


def _parted(joined: Tensor, like: Sequence[Tensor | None]) -> Gradients:
    parts = iter(joined.split([tensor.numel() for tensor in like if tensor is not None]))
    return tuple(None if t is None else next(parts).reshape(t.shape).to(t.dtype) for t in like)


def backward_pass(backward: Callable[[Any, Tensor], Gradients]) -> Callable[[Any, Tensor], Gradients]:
    """Guards a `backward`, and lets it take the batched cotangents of `jacobian(vectorize=True)`."""

    @guarded
    @functools.wraps(backward)
    def call(ctx: Any, cotangent: Tensor) -> Gradients:
        if not torch._C._functorch.is_legacy_batchedtensor(cotangent):
            return backward(ctx, cotangent)
        last: list[Tensor | None] = []

        def job(one: Tensor) -> Tensor:
            last[:] = backward(ctx, one)
            return _joined(last)

        _library()
        _jobs[id(job)] = job
        try:
            return _parted(torch.ops.gpytorch_adasap.one_by_one(cotangent, id(job)), last)
        finally:
            del _jobs[id(job)]

    return call


def recomputed(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, with derivatives of any order that keep nothing but its arguments."""
    return _Recomputed.apply(function, *tensors)


def pull_back(
    function: Callable[..., Tensor], cotangent: Tensor, tensors: Sequence[Tensor], needed: Sequence[bool]
) -> Gradients:
    """The differentiable gradients of sum(cotangent * function(*tensors)) in the tensors `needed`."""

    def gradients(cotangent: Tensor, *inputs: Tensor) -> Tensor:
        is_differentiated = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = tuple(
                tensor.detach().requires_grad_() if wanted and not tensor.requires_grad else tensor
                for tensor, wanted in zip(inputs, needed, strict=True)
            )
            chosen = [tensor for tensor, wanted in zip(inputs, needed, strict=True) if wanted]
            if not (value := function(*inputs)).requires_grad:
                return _joined([torch.zeros_like(tensor) for tensor in chosen])
            return _joined(
                torch.autograd.grad(
                    value, chosen, cotangent, create_graph=is_differentiated, materialize_grads=True
                )
            )

    like = [tensor if wanted else None for tensor, wanted in zip(tensors, needed, strict=True)]
    return _parted(recomputed(gradients, cotangent, *tensors), like)


class _Recomputed(torch.autograd.Function):
    """Runs its function again in the backward pass, where plain autograd would keep every intermediate."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*tensors)
        return function(*(tensor.detach() for tensor in tensors)).detach()

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        return None, *pull_back(ctx.function, cotangent, ctx.saved_tensors, ctx.needs_input_grad[1:])


def last_derivatives(gradients: Gradients, subject: str, *sources: Tensor) -> Gradients:
    """The gradients, which raise an error if they are differentiated in any of their `sources`.

    Torch's `once_differentiable` lets `hessian` and `autograd.grad` return zeros instead.
    """
    if not torch.is_grad_enabled():
        return gradients
    return tuple(None if g is None else _Refused.apply(subject, g.detach(), *sources) for g in gradients)


class _Refused(torch.autograd.Function):
    """Passes a gradient on, and raises an error if that gradient is differentiated."""

    @staticmethod
    def forward(ctx: Any, subject: str, gradient: Tensor, *sources: Tensor) -> Tensor:
        ctx.subject = subject
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        raise NotImplementedError(
            f"adasap gives no second derivatives of {ctx.subject}, and so no `jvp`. Use finite differences "
            "of the gradient, or work outside the context."
        )


def with_exact_curvature(
    quick: Callable[[Tensor], Tensor], exact: Callable[[Tensor], Tensor], points: Tensor
) -> Tensor:
    """`quick(points)` with its own first derivatives. Higher ones are those of `exact`."""
    if points.requires_grad and torch.is_grad_enabled():
        return _ExactCurvature.apply(quick, exact, points)
    return quick(points)


class _ExactCurvature(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, quick: Callable, exact: Callable, points: Tensor) -> Tensor:
        ctx.exact = exact
        ctx.save_for_backward(points)
        with torch.enable_grad():
            ctx.leaf = points.detach().requires_grad_()
            ctx.value = quick(ctx.leaf)
        return ctx.value.detach().clone()

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        if torch.is_grad_enabled():  # The caller wants to differentiate again.
            (points,) = ctx.saved_tensors
            return None, None, *torch.autograd.grad(ctx.exact(points), points, cotangent, create_graph=True)
        return None, None, *torch.autograd.grad(ctx.value, ctx.leaf, cotangent, retain_graph=True)


def without_curvature(value: Tensor, subject: str) -> Tensor:
    """The value, whose second derivatives raise an error that names the `subject`."""
    return _WithoutCurvature.apply(subject, value)


class _WithoutCurvature(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, subject: str, value: Tensor) -> Tensor:
        ctx.subject = subject
        ctx.save_for_backward(value)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        return None, *last_derivatives((cotangent,), ctx.subject, cotangent, *ctx.saved_tensors)
