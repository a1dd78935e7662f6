"""A kernel that has a `Formula`, and the map from its inputs and hyperparameters to that formula's points."""

import copy
import itertools

import torch
from torch import Tensor

from ..support._devices import widened
from ._atoms import Atom
from ._formula import NOT_STATIONARY, Factor, Formula, evaluate, profiles
from ._function import KernelFunction

_OLDEST_KINDS = ("constant", "linear", "index", "periodic", "radial")  # The atoms of version 0.1.2.


def _laid_out(terms: tuple[tuple[Atom, ...], ...]) -> Formula:
    """Give each atom the next columns of the points, and the next coefficients after the scales."""
    formula, column, place = [], 0, len(terms)
    for atoms in terms:
        factors = []
        for atom in atoms:
            factors.append(Factor(atom.profile, column, column + atom.width, place, place + atom.shape_size))
            column, place = factors[-1].stop, factors[-1].shape_stop
        formula.append(tuple(factors))
    return tuple(formula)


def _inputs_of(term: tuple[Atom, ...]) -> frozenset[int]:
    """The weights on tasks count as one."""
    read = (
        atom.columns[:1] if atom.is_weighted else atom.columns for atom in term if atom.kind != "constant"
    )
    return frozenset(itertools.chain(*read))


class FormulaKernel(KernelFunction):
    """A kernel that compiled back ends can evaluate, and that has random features.

    Its hyperparameters are, for each term, the scale and then each atom's own.
    """

    has_one_task_covariance = False  # Whether there are several tasks, of the same covariance in every term.

    def __init__(
        self, name: str, terms: tuple[tuple[Atom, ...], ...], has_one_task_covariance: bool = False
    ) -> None:
        self.name, self._terms, self.has_one_task_covariance = name, terms, has_one_task_covariance
        self.tasks = max(atom.width if atom.is_weighted else 1 for atoms in terms for atom in atoms)
        lengths = [1 + sum(sum(atom.sizes) for atom in atoms) for atoms in terms]
        self.scale_slots = [0, *itertools.accumulate(lengths[:-1])]
        kinds = [
            kind for atoms in terms for kind in ("", *(a.kind for a in atoms for _ in range(sum(a.sizes))))
        ]
        self.task_slots = [slot for slot, kind in enumerate(kinds) if kind == "index"]
        self.formula = _laid_out(terms)
        self.num_inputs = len(frozenset().union(*map(_inputs_of, terms)))
        self.had_no_formula = any(a.kind not in _OLDEST_KINDS for atoms in terms for a in atoms)

    @property
    def is_additive(self) -> bool:
        """Whether its terms read different inputs."""
        return len(set(map(_inputs_of, self._terms)) - {frozenset()}) > 1

    def _factors(self, are_weighted: bool) -> list[Factor]:
        pairs = zip(itertools.chain(*self._terms), itertools.chain(*_laid_out(self._terms)), strict=True)
        return [factor for atom, factor in pairs if atom.is_weighted == are_weighted]

    @property
    def task_factors(self) -> list[Factor]:
        return self._factors(True)

    @property
    def place_columns(self) -> list[int]:
        """Those of the points that the tasks of an input share."""
        return [column for factor in self._factors(False) for column in range(factor.start, factor.stop)]

    def without_tasks(self) -> "FormulaKernel":
        """The kernel on the `place_columns`, with the same coefficients."""
        return FormulaKernel(
            self.name, tuple(tuple(a for a in own if not a.is_weighted) for own in self._terms)
        )

    def with_formula(self, formula: Formula) -> "FormulaKernel":
        """Another kernel on the same points and coefficients, for products alone."""
        other = copy.copy(self)
        other.formula = formula
        return other

    def embed(self, x: Tensor, hyperparameters: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        sizes = [size for atoms in self._terms for size in (1, *(s for atom in atoms for s in atom.sizes))]
        values = iter(widened(hyperparameters).split(sizes))
        x = widened(x)
        scales, shapes, points = [], [], []
        for atoms in self._terms:
            scales.append(next(values))
            for atom in atoms:
                columns, shape = atom.embed(x, origin, [next(values) for _ in atom.sizes])
                points.append(columns)
                shapes += shape
        return points[0] if len(points) == 1 else torch.cat(points, dim=1), torch.cat(scales + shapes)

    def evaluate(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return evaluate(self.formula, coefficients, a, b)

    def paired(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return evaluate(self.formula, coefficients, a, b, paired=True)

    def largest_variance(self, coefficients: Tensor, points: Tensor) -> float:
        is_stationary = profiles(self.formula).isdisjoint(NOT_STATIONARY)
        return super().largest_variance(coefficients, points[:1] if is_stationary else points)

    def same_as(self, other: KernelFunction) -> bool:
        return isinstance(other, FormulaKernel) and self._terms == other._terms
