"""A kernel between a function's values and its derivatives, as GPyTorch's `RBFKernelGrad` is.

A row is a f(u) + w·∇f(u), and its point is u, a and w side by side. With δ = u − u', the profile f has the
gradient g δ, and g has the gradient h δ. So an entry is

    f a a' + g (a' w·δ − a w'·δ − w·w') − h (w·δ)(w'·δ).
"""

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from ..support._devices import widened
from ._atoms import STRETCH
from ._formula import GAUSSIAN, MATERN52, SLOPES, factor_values
from ._function import KernelFunction
from ._terms import per_column

Radials = tuple[Tensor, Tensor, Tensor]  # f, g and h, times the kernel's scale.
_PROFILES = {kernels.RBFKernelGrad: GAUSSIAN, kernels.Matern52KernelGrad: MATERN52}


class DerivativeKernel(KernelFunction):
    """Its hyperparameters are a scale and the lengthscales. A row of x ends in its weights a and w."""

    is_stable_in_float32 = False

    def __init__(self, name: str, profile: int, num_inputs: int) -> None:
        self.name, self.profile, self.scale_slots = name, profile, [0]
        self.num_inputs, self.tasks = num_inputs, num_inputs + 1

    def parts(self, points: Tensor) -> tuple[Tensor, ...]:
        """u, a and w"""
        return points.split([self.num_inputs, 1, self.num_inputs], dim=-1)

    def embed(self, x: Tensor, hyperparameters: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        x, hyperparameters = widened(x), widened(hyperparameters)
        (_, a, w), stretch = self.parts(x), STRETCH[self.profile] / hyperparameters[1:]
        return torch.cat([self.parts(x - origin)[0] * stretch, a, w * stretch], dim=1), hyperparameters[:1]

    def radials(self, coefficients: Tensor, u: Tensor, v: Tensor, paired: bool = False) -> Radials:
        second, slope = SLOPES[self.profile]
        third, bend = SLOPES[second]
        values = {
            profile: coefficients[0] * factor_values(profile, coefficients[1:], u, v, paired)
            for profile in {self.profile, second, third}
        }
        return values[self.profile], slope * values[second], slope * bend * values[third]

    def evaluate(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """Each polynomial in δ is a matrix product, so that nothing holds δ for every entry."""
        (u, a, w), (v, b, z) = self.parts(a), self.parts(b)
        f, g, h = self.radials(coefficients, u, v)
        own, other = (w * u).sum(1, keepdim=True), (z * v).sum(1, keepdim=True)
        first = torch.cat([own, a, w, a * u], 1) @ torch.cat([b, other, -b * v - z, -z], 1).T
        second = torch.addmm(own, w, v.T, alpha=-1) * torch.addmm(-other.T, u, z.T)
        return (f * (a * b.T)).addcmul_(g, first).addcmul_(h, second, value=-1)

    def paired(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        (u, a, w), (v, b, z) = self.parts(a), self.parts(b)
        f, g, h = self.radials(coefficients, u, v, paired=True)
        a, b, own, other = a[..., 0], b[..., 0], (w * (u - v)).sum(-1), (z * (u - v)).sum(-1)
        return f * a * b + g * (b * own - a * other - (w * z).sum(-1)) - h * own * other

    def same_as(self, other: KernelFunction) -> bool:
        return isinstance(other, DerivativeKernel) and (self.profile, self.tasks) == (
            other.profile,
            other.tasks,
        )

    def geometry(self, points: Tensor) -> Tensor:
        """An input's rows stay together."""
        return pad(self.parts(points)[0], (0, self.tasks))

    def site_scales(self, points: Tensor) -> Tensor:
        """Rows of different weights lie far apart, since none of them can stand in for another."""
        sizes = points.abs().amax(0)
        scales = 8 * (1 + sizes[: self.num_inputs].max()) / sizes.where(sizes > 0, 1.0)
        scales[: self.num_inputs] = 1
        return scales


def parse_derivatives(kernel: Kernel, x: Tensor) -> tuple[DerivativeKernel, list[Tensor]] | None:
    """The function and hyperparameters of a scaled derivative kernel, or None for any other."""
    scale = x.new_ones(1)
    while type(kernel) is kernels.ScaleKernel and "forward" not in vars(kernel):
        scale, kernel = scale * kernel.outputscale.unsqueeze(-1), kernel.base_kernel
    if type(kernel) not in _PROFILES or "forward" in vars(kernel):
        return None
    function = DerivativeKernel(type(kernel).__name__, _PROFILES[type(kernel)], x.shape[-1])
    return function, [scale, per_column(kernel, "lengthscale", tuple(range(x.shape[-1])))]
