"""The GPyTorch kernels that become one factor each, and how their inputs become that factor's points."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._formula import CATEGORY, DECAY, GAUSSIAN, MATERN12, MATERN32, MATERN52, MIXTURE, POWER, RATIONAL

# What turns a distance in lengthscales into the argument of each profile.
STRETCH = {GAUSSIAN: 0.5**0.5, RATIONAL: 0.5**0.5, MATERN12: 1.0, MATERN32: 3**0.5, MATERN52: 5**0.5}


@dataclass(frozen=True)
class Atom:
    """A kernel, or a part of one, that is neither a sum nor a product."""

    kind: str
    profile: int
    columns: tuple[int, ...]
    sizes: tuple[int, ...]  # Of its hyperparameters.

    @property
    def width(self) -> int:
        """Its columns of the points."""
        if self.kind == "index":
            return math.isqrt(self.sizes[0])
        count = len(self.columns)
        widths = {"periodic": 2 * count, "constant": 1, "affine": count + 1, "downsampling": count + 1}
        return widths.get(self.kind, count)

    @property
    def is_weighted(self) -> bool:
        """Whether it reads a weight on each task, in place of one task's index."""
        return self.kind == "index" and len(self.columns) > 1

    @property
    def shape_size(self) -> int:
        return {RATIONAL: 1, CATEGORY: 1, MIXTURE: sum(self.sizes), POWER: 1, DECAY: 2}.get(self.profile, 0)

    def embed(self, x: Tensor, origin: Tensor, values: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """This factor's columns of the points and its shape, from the inputs and its hyperparameters."""
        if self.kind == "constant":
            return x.new_zeros(len(x), 1), []
        columns = list(self.columns)
        x = x[:, columns]
        match self.kind:
            case "linear":
                return x * values[0].sqrt(), []
            case "affine":
                return _after(values[0].sqrt(), x), []
            case "index":
                root = _task_root(values[0].view(self.width, -1))
                return x @ root if self.is_weighted else root[_task_indices(x[:, 0], self.width)], []
            case "category":
                return x.detach() * _category_spacing(values[0]), [(-values[0]).exp()]
            case "downsampling":
                return _after(values[0].sqrt(), (1 - x).pow(1 + values[1])), []
            case "infidelity":
                return 1 - x.clamp(0, 1), []
            case "fidelity":
                return x.clamp(0, 1), values
            case "decay":
                return x / values[0], values[1:]
        x = x - origin[columns]
        if self.kind == "periodic":  # An RBF kernel on the circle.
            angle, radius = x * (2 * math.pi / values[1]), (2 * values[0]).rsqrt()
            return torch.cat([radius * angle.cos(), radius * angle.sin()], dim=1), []
        if self.kind == "mixture":
            weights, rates, frequencies = values[0], 2 * (math.pi * values[1]).square(), values[2]
            # Any stretch gives the same kernel. With this one, near points are correlated.
            stretch = (weights @ rates).detach().sqrt().clamp(min=1e-30)
            return x * stretch, [weights, rates / stretch**2, frequencies / stretch]
        return x * (STRETCH[self.profile] / values[0]), values[1:]


def _after(constant: Tensor, x: Tensor) -> Tensor:
    return torch.cat([constant.expand(len(x), 1), x], dim=1)


def _category_spacing(decay: Tensor) -> Tensor:
    """About the distance at which a Gaussian decays as much, so that trees split on categories that matter.

    It is a power of two, since equal categories must stay equal whatever rounding does to the decay.
    """
    return torch.exp2((decay.detach().log2() / 2 + 0.371).floor().clamp(-7, 1))


def _task_root(covariance: Tensor) -> Tensor:
    """A row for each task, such that inner products of rows give the task covariance."""
    # The jitter lets a task covariance of low rank through, after its rounding to float32.
    for jitter in (0.0, 1e-12, 1e-9, 1e-6):
        root, failed = torch.linalg.cholesky_ex(covariance + jitter * covariance.diag().diag())
        if not failed:
            return root
    return torch.full_like(covariance, math.nan)


def _task_indices(column: Tensor, count: int) -> Tensor:
    if len(column) and not 0 <= column.min() <= column.max() < count:
        raise ValueError(f"The task indices in the inputs must lie between 0 and {count - 1}.")
    return column.long()
