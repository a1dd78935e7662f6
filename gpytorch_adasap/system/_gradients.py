"""Autograd for solves: the solver runs without it, and these attach the gradient of an exact solve."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..policy._precision import FLOAT32_TOLERANCE
from ..support._autograd import Gradients, backward_pass, last_derivatives
from ._system import System


def with_gradient(system: System, rhs: Tensor, weights: Tensor, tolerance: float | None = None) -> Tensor:
    """The `weights` that solve for `rhs`, made differentiable. The backward pass solves to `tolerance`."""
    return _ExactSolveGradient.apply(system, tolerance, weights, rhs, *system.tensors)


def quadratic_forms(system: System, vectors: Tensor, rhs: Tensor) -> Tensor:
    """A zero for each column v, with the gradient of vᵀ(K + D)v − 2vᵀy in all but v.

    `rhs` holds y for the first columns. It is zero for the others.
    """
    return _QuadraticForms.apply(system, vectors.detach(), rhs, *system.tensors)


def _careful_dtype(system: System) -> torch.dtype:
    return torch.promote_types(system.product_dtype, system.unchecked_dtype)


@torch.no_grad()
def _matrix_gradients(
    system: System, left: Tensor, right: Tensor, needed: tuple[bool, ...], dtype: torch.dtype
) -> Gradients:
    """The gradients of sum(left * ((K + D) @ right)) in the points, coefficients and noise.

    left @ right.T must be symmetric.
    """
    in_kernel: Gradients = (None, None)
    if needed[0] or needed[1]:
        in_kernel = system.route.product.gradient(left, right, dtype)
    return *in_kernel, *system.noise.gradients(left, right)


class _ExactSolveGradient(torch.autograd.Function):
    """The autograd function behind `with_gradient`. Its backward pass is one more solve."""

    @staticmethod
    def forward(
        ctx: Any, system: System, tolerance: float | None, weights: Tensor, *tensors: Tensor
    ) -> Tensor:
        ctx.system, ctx.tolerance, ctx.weights, ctx.sources = system, tolerance, weights, tensors
        return weights.clone()

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        system = ctx.system
        tolerances = None if ctx.tolerance is None else np.full(cotangent.shape[1], ctx.tolerance)
        adjoint = system.solve(cotangent, "gradient", tolerances).weights
        sides = torch.cat([adjoint, ctx.weights], dim=1) / -2, torch.cat([ctx.weights, adjoint], dim=1)
        subject = "a solve in its hyperparameters or training inputs"
        in_matrix = _matrix_gradients(system, *sides, ctx.needs_input_grad[4:], _careful_dtype(system))
        in_rhs = with_gradient(system, cotangent, adjoint, ctx.tolerance)
        return None, None, None, in_rhs, *last_derivatives(in_matrix, subject, cotangent, *ctx.sources)


class _QuadraticForms(torch.autograd.Function):
    """The autograd function behind `quadratic_forms`. Its backward pass needs no solve."""

    @staticmethod
    def forward(ctx: Any, system: System, vectors: Tensor, *tensors: Tensor) -> Tensor:
        ctx.system, ctx.vectors, ctx.sources = system, vectors, tensors
        return vectors.new_zeros(vectors.shape[1])

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        scaled = ctx.vectors * cotangent.detach()
        in_rhs = -2 * scaled[:, : ctx.sources[0].shape[1]]
        system, has_draws = ctx.system, ctx.vectors.shape[1] > ctx.sources[0].shape[1]
        # A likelihood's gradient is an estimate, so a float64 model gains nothing from float64 here.
        is_rough = has_draws and system.options.tolerance > FLOAT32_TOLERANCE
        dtype = system.gradient_dtype(ctx.vectors) if is_rough else _careful_dtype(system)
        in_matrix = _matrix_gradients(system, scaled, ctx.vectors, ctx.needs_input_grad[3:], dtype)
        subject = "the marginal likelihood, `inv_quad` or `logdet`"
        return None, None, *last_derivatives((in_rhs, *in_matrix), subject, cotangent, *ctx.sources)
