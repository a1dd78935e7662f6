"""The inverse square root of a dense matrix, with a gradient that survives repeated eigenvalues."""

from typing import Any

import torch
from torch import Tensor

from ..support._autograd import Gradients, backward_pass, last_derivatives


class InverseRoot(torch.autograd.Function):
    """The gradient of `eigh` divides by gaps between eigenvalues, which the noise makes almost zero."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        ctx.save_for_backward(matrix, roots := values.sqrt()[..., None, :], vectors)
        return vectors / roots @ vectors.mT

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        matrix, roots, vectors = ctx.saved_tensors
        symmetric = (cotangent + cotangent.mT) / 2
        rotated = vectors.mT @ symmetric @ vectors / -(roots * roots.mT * (roots + roots.mT))
        return last_derivatives((vectors @ rotated @ vectors.mT,), "`sqrt_inv_matmul`", cotangent, matrix)
