"""The back end for CUDA without Triton: KeOps reductions. The same formulas run in KeOps's CPU mode."""

import functools
import math
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels._formula import (
    CATEGORY,
    DECAY,
    DOT,
    GAUSSIAN,
    MATERN12,
    MATERN32,
    MATERN52,
    MIXTURE,
    POWER,
    RATIONAL,
    Formula,
)
from ._keops_guard import calling_keops
from ._protocol import Backend, Multiplier, source_groups
from ._torch import formula_backend

if TYPE_CHECKING:
    from pykeops.torch import LazyTensor

_COLUMNS = 64  # A reduction keeps its columns in registers.


def _symbolic_kernel(formula: Formula, coefficients: Tensor, a: Tensor, b: Tensor) -> "LazyTensor":
    """K(a, b) as a KeOps expression, which holds no entries. The points may have a batch dimension."""
    from pykeops.torch import LazyTensor

    def constant(value: Tensor) -> "LazyTensor":
        return LazyTensor(value.reshape(1).clone())  # KeOps would round a literal to float32.

    terms = []
    for scale, factors in zip(coefficients, formula, strict=False):
        term = constant(scale)
        for factor in factors:
            u = LazyTensor(a[..., :, None, factor.columns].contiguous())
            v = LazyTensor(b[..., None, :, factor.columns].contiguous())
            unit = {MATERN52: 1 / 3, MIXTURE: 2 * math.pi}.get(factor.profile, 1)
            shape = [constant(value) for value in coefficients[factor.shape]]
            term = term * _symbolic_factor(factor.profile, shape, constant(scale.new_tensor(unit)), u, v)
        terms.append(term)
    return sum(terms[1:], terms[0])


def _symbolic_factor(
    profile: int, shape: list["LazyTensor"], unit: "LazyTensor", u: "LazyTensor", v: "LazyTensor"
) -> "LazyTensor":
    """`unit` is the one number in the profile that float32 cannot hold: a third, or a whole turn."""
    if profile == DOT:
        return u | v
    if profile == GAUSSIAN:
        return (-u.sqdist(v)).exp()
    if profile == RATIONAL:
        return (-shape[0] * (1 + u.sqdist(v) / shape[0]).log()).exp()
    if profile == CATEGORY:
        return 1 + (shape[0] - 1) * (u - v).abs().sign()
    if profile == POWER:
        return (shape[0] * (1 + (u | v)).log()).exp()
    if profile == DECAY:
        return (-shape[0] * (1 + (u + v).abs()).log()).exp() + shape[1]
    if profile == MIXTURE:
        parts = (shape[index :: len(shape) // 3] for index in range(len(shape) // 3))
        waves = [w * (-a * u.sqdist(v)).exp() * (unit * f * (u - v)).cos() for w, a, f in parts]
        return sum(waves[1:], waves[0])
    r = u.sqdist(v).sqrt()
    if profile == MATERN12:
        return (-r).exp()
    return (-r).exp() * (1 + r if profile == MATERN32 else 1 + r + unit * r * r)


class KeOpsBackend(Backend):
    """Products and gradients are KeOps reductions. Dense blocks come from torch."""

    name = "keops"

    def __init__(self, formula: Formula, coefficients: Tensor) -> None:
        self._layout, self._coefficients = formula, coefficients.detach()
        self._dense = formula_backend(formula, coefficients)

    def _reduce(self, coefficients: Tensor, a: Tensor, b: Tensor, rhs: Tensor) -> Tensor:
        """K(a, b) @ rhs, differentiable in `a` and the coefficients."""
        from pykeops.torch import LazyTensor

        # KeOps has a scheme of its own for short, wide products. It passes CUDA's limit on a grid's size,
        # and takes gigabytes outside torch's pool. A batch of groups of sources does neither.
        if (groups := source_groups(len(a), len(b))) > 1:
            padding = 0, 0, 0, -len(b) % groups
            a, (b, rhs) = a[None], (pad(t, padding).unflatten(0, (groups, -1)) for t in (b, rhs))
        kernel = _symbolic_kernel(self._layout, coefficients, a, b)
        summand = kernel * LazyTensor(rhs.contiguous().unsqueeze(-3))
        sums = summand.sum(dim=a.dim() - 1, backend="GPU_1D" if a.is_cuda else "CPU")
        return sums.sum(0) if groups > 1 else sums

    def _calling(
        self, operation: str, a: Tensor, rhs: Tensor, dtype: torch.dtype
    ) -> AbstractContextManager[None]:
        is_wide = source_groups(len(a), len(rhs)) > 1
        return calling_keops(a.device, (self._layout, operation, dtype, rhs.shape[1], is_wide))

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        return functools.partial(self._accumulate, targets.to(dtype))

    @torch.no_grad()
    def _accumulate(
        self,
        targets: Tensor,
        out: Tensor,
        sources: Tensor,
        rhs: Tensor,
        negligible: float,
        rounding: float = 0.0,
    ) -> None:
        coefficients, sources, rhs = (t.to(targets.dtype) for t in (self._coefficients, sources, rhs))
        with self._calling("product", targets, rhs, targets.dtype):
            for into, part in zip(out.split(_COLUMNS), rhs.split(_COLUMNS, dim=1), strict=True):
                into.add_(self._reduce(coefficients, targets, sources, _padded(part)).T[: len(into)])

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        return self._dense.block(a, b, dtype)

    @torch.enable_grad()
    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        a, coefficients = (t.detach().to(dtype).clone().requires_grad_() for t in (a, self._coefficients))
        b, left, right = (t.detach().to(dtype) for t in (b, left, right))
        pairs = zip(left.split(_COLUMNS, dim=1), right.split(_COLUMNS, dim=1), strict=True)
        with self._calling("gradient", a, right, dtype):
            parts = [(_padded(u) * self._reduce(coefficients, a, b, _padded(v))).sum() for u, v in pairs]
            in_points, in_coefficients = torch.autograd.grad(torch.stack(parts).sum(), (a, coefficients))
        return in_points.double(), in_coefficients.double()


def _padded(columns: Tensor) -> Tensor:
    """Each width is a formula to compile, and widths shrink as columns converge: use powers of two."""
    width = columns.shape[1]
    return pad(columns, (0, (1 << (width - 1).bit_length()) - width))
