"""A kernel that has a `Formula`, and the map from its inputs and hyperparameters to that formula's points."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._formula import GAUSSIAN, MATERN12, MATERN32, MATERN52, RATIONAL, Factor, evaluate
from ._function import KernelFunction

# What turns a distance in lengthscales into the argument of each profile.
_STRETCH = {GAUSSIAN: 0.5**0.5, RATIONAL: 0.5**0.5, MATERN12: 1.0, MATERN32: 3**0.5, MATERN52: 5**0.5}


@dataclass(frozen=True)
class Atom:
    """One GPyTorch kernel that is neither a sum nor a product. It becomes one factor."""

    kind: str
    profile: int
    columns: tuple[int, ...]
    sizes: tuple[int, ...]  # Of its hyperparameters.

    @property
    def width(self) -> int:
        if self.kind == "index":
            return math.isqrt(self.sizes[0])
        return {"periodic": 2 * len(self.columns), "constant": 1}.get(self.kind, len(self.columns))

    def embed(self, x: Tensor, origin: Tensor, values: list[Tensor]) -> Tensor:
        """This factor's columns of the points, from the inputs and its hyperparameters' `values`."""
        if self.kind == "constant":
            return x.new_zeros(len(x), 1)
        columns = list(self.columns)
        x, first = x[:, columns], values[0]
        if self.kind == "linear":
            return x * first.sqrt()
        if self.kind == "index":
            return _task_root(first.view(self.width, self.width))[_task_indices(x[:, 0], self.width)]
        x = x - origin[columns]
        if self.kind == "periodic":  # An RBF kernel on the circle.
            angle, radius = x * (2 * math.pi / values[1]), (2 * first).rsqrt()
            return torch.cat([radius * angle.cos(), radius * angle.sin()], dim=1)
        return x * (_STRETCH[self.profile] / first)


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


class FormulaKernel(KernelFunction):
    """A kernel that compiled back ends can evaluate, and that has random features.

    Its hyperparameters are, for each term, the scale and then each atom's own.
    """

    def __init__(self, name: str, terms: tuple[tuple[Atom, ...], ...]) -> None:
        self.name, self._terms = name, terms
        lengths = [1 + sum(sum(atom.sizes) for atom in atoms) for atoms in terms]
        self.scale_slots = [0, *itertools.accumulate(lengths[:-1])]
        stops = itertools.accumulate(atom.width for atoms in terms for atom in atoms)
        self.formula = tuple(
            tuple(
                Factor(atom.profile, stop - atom.width, stop)
                for atom, stop in zip(atoms, stops, strict=False)
            )
            for atoms in terms
        )

    def embed(self, x: Tensor, hyperparameters: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        sizes = [size for atoms in self._terms for size in (1, *(s for atom in atoms for s in atom.sizes))]
        values = iter(hyperparameters.double().split(sizes))
        x = x.double()
        scales, alphas, points = [], [], []
        for atoms in self._terms:
            scales.append(next(values))
            for atom in atoms:
                own = [next(values) for _ in atom.sizes]
                points.append(atom.embed(x, origin, own))
                if atom.profile == RATIONAL:
                    alphas.append(own[1])
        return points[0] if len(points) == 1 else torch.cat(points, dim=1), torch.cat(scales + alphas)

    def evaluate(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return evaluate(self.formula, coefficients, a, b)

    def paired(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return evaluate(self.formula, coefficients, a, b, paired=True)

    def same_as(self, other: KernelFunction) -> bool:
        return isinstance(other, FormulaKernel) and self._terms == other._terms
