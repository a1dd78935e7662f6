"""Sums and products of atoms, as they stand while a kernel is being read."""

import itertools
import math

from gpytorch.kernels import Kernel
from torch import Tensor

from ._atoms import Atom

_MAX_TERMS = 32
# A term's scales, each of shape (*batch, 1), and its atoms with their hyperparameters.
Term = tuple[list[Tensor], list[tuple[Atom, list[Tensor]]]]


class NoFormula(Exception):
    """Some part of the kernel is known only through its `forward`."""


def atom(kind: str, profile: int, columns: tuple[int, ...], *values: Tensor) -> list[Term]:
    return [([], [(Atom(kind, profile, columns, tuple(v.shape[-1] for v in values)), list(values))])]


def per_column(kernel: Kernel, name: str, columns: tuple[int, ...]) -> Tensor:
    """A hyperparameter that has one value, or one for each column."""
    value = getattr(kernel, name).squeeze(-2)
    if value.shape[-1] not in (1, len(columns)):
        raise ValueError(
            f"{type(kernel).__name__} has ard_num_dims={value.shape[-1]}, but x has {len(columns)} columns."
        )
    return value


def product(*factors: list[Term]) -> list[Term]:
    """Multiply sums out into one sum of terms."""
    if math.prod(map(len, factors)) > _MAX_TERMS:
        raise NoFormula("a product of many sums")
    return [
        ([s for scales, _ in choice for s in scales], [a for _, atoms in choice for a in atoms])
        for choice in itertools.product(*factors)
    ]


def scaled(scale: Tensor, terms: list[Term]) -> list[Term]:
    return product([([scale], [])], terms)
