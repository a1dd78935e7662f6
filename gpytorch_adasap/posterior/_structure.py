"""Reads the sums, scalings and blocks that likelihoods and transforms build around our operators."""

from collections.abc import Iterator

import torch
from linear_operator import LinearOperator
from linear_operator import operators as ops
from torch import Tensor
from torch.distributions import Distribution

from ..support._devices import widened
from ..system._kernel_operator import KernelOperator
from ..system._noisy_operator import KernelPlusNoise
from ._covariance import PosteriorCovariance
from ._prior_samples import is_prior
from ._scalarised import ScalarisedCovariance


def parts_in(operator: object) -> Iterator[PosteriorCovariance | KernelOperator]:
    """The operators of ours that an operator is built from."""
    if isinstance(operator, PosteriorCovariance | KernelOperator):
        yield operator
    elif isinstance(operator, LinearOperator):
        for part in operator._args:
            yield from parts_in(part)


def posterior_of(distribution: Distribution) -> PosteriorCovariance | None:
    """The first posterior covariance inside a distribution, if there is one."""
    parts = parts_in(getattr(distribution, "_covar", None))
    return next((part for part in parts if isinstance(part, PosteriorCovariance)), None)


def is_sum(operator: LinearOperator) -> bool:
    plain = (ops.AddedDiagLinearOperator, ops.SumLinearOperator, ops.PsdSumLinearOperator)
    return type(operator) in plain or isinstance(operator, KernelPlusNoise)


def task_noise_of(operator: LinearOperator) -> Tensor | None:
    """Σ, if the operator is I ⊗ Σ."""
    if type(operator) is not ops.KroneckerProductLinearOperator or len(operator.linear_ops) != 2:
        return None
    first, second = operator.linear_ops
    is_identity = isinstance(first, ops.DiagLinearOperator) and bool((first.diagonal() == 1).all())
    return second.to_dense() if is_identity and second.is_square else None


def is_covariance(part: LinearOperator) -> bool:
    """Whether a term is known to be positive semidefinite. A sum may be, though its terms are not."""
    if isinstance(part, ops.DiagLinearOperator):
        return bool((part.diagonal() >= 0).all())
    if (noise := task_noise_of(part)) is not None:
        return not torch.linalg.cholesky_ex(widened(noise))[1].any()
    if isinstance(part, KernelOperator):
        return is_prior(part)
    if isinstance(part, ops.ConstantMulLinearOperator):
        return bool((part.expanded_constant >= 0).all()) and is_covariance(part.base_linear_op)
    if is_sum(part) or isinstance(part, ops.BlockLinearOperator):
        return all(map(is_covariance, part._args))
    left, core, right = unscaled(part)
    if left is not None and right is not None:
        return torch.equal(*torch.broadcast_tensors(left, right)) and is_covariance(core)
    return isinstance(part, PosteriorCovariance | ScalarisedCovariance | ops.RootLinearOperator)


def unscaled(operator: LinearOperator) -> tuple[Tensor | None, LinearOperator, Tensor | None]:
    """l, C and r such that the operator is diag(l) C diag(r). None stands for ones."""
    if isinstance(operator, ops.MatmulLinearOperator):
        if isinstance(operator.right_linear_op, ops.DiagLinearOperator):
            left, core, right = unscaled(operator.left_linear_op)
            return left, core, operator.right_linear_op.diagonal() * (1 if right is None else right)
        if isinstance(operator.left_linear_op, ops.DiagLinearOperator):
            left, core, right = unscaled(operator.right_linear_op)
            return operator.left_linear_op.diagonal() * (1 if left is None else left), core, right
    if isinstance(operator, ops.BlockDiagLinearOperator):
        left, core, right = unscaled(operator.base_linear_op)
        if core is not operator.base_linear_op:
            left, right = (None if side is None else side.flatten(-2) for side in (left, right))
            return left, ops.BlockDiagLinearOperator(core), right
    return None, operator, None


def holds_ours(operator: object) -> bool:
    """Whether an operator is, or is built from, a kernel matrix or posterior covariance of ours."""
    return next(parts_in(operator), None) is not None
