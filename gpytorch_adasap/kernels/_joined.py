"""Sums, products and multiples of lazy kernel matrices, as one lazy kernel matrix."""

import functools
import itertools

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import ConstantMulLinearOperator, PsdSumLinearOperator, SumLinearOperator
from torch import Tensor


class JoinedKernel(Kernel):
    """Kernels that each read their own cut of the input columns."""

    def __init__(
        self, parts: list[Kernel], cuts: list[slice], multiplies: bool, scale: Tensor | None
    ) -> None:
        super().__init__()
        self.parts = torch.nn.ModuleList(parts)
        self.cuts, self.multiplies, self.scale = cuts, multiplies, scale

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        pairs = zip(self.parts, self.cuts, strict=True)
        blocks = []
        for part, cut in pairs:
            a, b = x1[..., cut], x2[..., cut]
            if diag:  # One pair to a batch, since not every kernel honours `diag`.
                a, b = (x.unsqueeze(-2).movedim(-3, 0) for x in (a, b))
            block = to_dense(part.forward(a, b))
            blocks.append(block[..., 0, 0].movedim(0, -1) if diag else block)
        joined = functools.reduce(torch.mul if self.multiplies else torch.add, blocks)
        return joined if self.scale is None else joined * self.scale


def join(
    operands: list[LinearOperator], multiplies: bool, scale: Tensor | None = None
) -> LazyEvaluatedKernelTensor | None:
    """The sum or product of lazy kernel matrices, or None if it cannot stay one."""
    parts = [part for part in map(as_lazy_kernel, operands) if part is not None]
    if len(parts) < len(operands):
        return None
    for part in parts:
        if part.params or part.last_dim_is_batch or part.shape != parts[0].shape:
            return None
        if part.kernel.num_outputs_per_input(part.x1, part.x2) != 1:
            return None
    dtype = functools.reduce(torch.promote_types, [part.x1.dtype for part in parts])
    x1, x2 = (
        torch.cat([x.to(dtype).expand(*parts[0].batch_shape, *x.shape[-2:]) for x in side], dim=-1)
        for side in ([part.x1 for part in parts], [part.x2 for part in parts])
    )
    stops = [0, *itertools.accumulate(part.x1.shape[-1] for part in parts)]
    cuts = [slice(start, stop) for start, stop in itertools.pairwise(stops)]
    kernel = JoinedKernel([part.kernel for part in parts], cuts, multiplies, scale)
    return LazyEvaluatedKernelTensor(x1, x1 if all(p.x1 is p.x2 for p in parts) else x2, kernel)


def as_lazy_kernel(operator: LinearOperator) -> LazyEvaluatedKernelTensor | None:
    """The operator as one lazy kernel matrix, or None if it is something else."""
    if type(operator) is LazyEvaluatedKernelTensor:
        return operator
    if type(operator) in (SumLinearOperator, PsdSumLinearOperator):
        return join(list(operator.linear_ops), multiplies=False)
    if type(operator) is ConstantMulLinearOperator and operator._constant.numel() == 1:
        scale = operator._constant.reshape(())
        return join([operator.base_linear_op], multiplies=True, scale=scale) if scale > 0 else None
    return None
