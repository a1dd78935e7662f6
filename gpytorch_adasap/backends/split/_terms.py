"""The ways to read a kernel's term as one profile of distance in few axes, times whatever is left."""

from typing import NamedTuple

from numpy import ndarray

from ...kernels._formula import DOT, GAUSSIAN, RATIONAL, Factor
from ._profile import Profile

_MOST_AXES = 3


class Term(NamedTuple):
    """A scale times one profile, times the factors of its `side`. With no columns, it is a constant."""

    scale: float
    profile: Profile
    columns: list[int]  # Those of the points that the profile reads.
    side: tuple[Factor, ...] = ()

    @property
    def is_low_rank(self) -> bool:
        return self.profile.kind == DOT or not self.columns

    @property
    def side_columns(self) -> list[int]:
        return [column for factor in self.side for column in range(factor.start, factor.stop)]

    @property
    def all_columns(self) -> list[int]:
        """A derivative's axis counts among these."""
        return self.columns + self.side_columns


def readings(scale: float, factors: tuple[Factor, ...], coefficients: ndarray, varies: ndarray) -> list[Term]:
    """One with no side if there is one. Otherwise one for each factor that could be the profile.

    `varies` tells for each column of the points whether it does. Constant columns add nothing to a distance.
    """
    if any(factor.profile > RATIONAL for factor in factors):
        return []
    left = [f for f in factors if f.profile == DOT or varies[f.columns].any()]

    def reading(main: list[Factor]) -> Term:
        kind, shape = (main[0].profile, coefficients[main[0].shape].tolist()) if main else (GAUSSIAN, [])
        columns = [c for f in main for c in range(f.start, f.stop) if kind == DOT or varies[c]]
        return Term(scale, Profile(kind, tuple(shape)), columns, tuple(f for f in left if f not in main))

    # Only Gaussians multiply to one profile of all their columns.
    if len(left) <= 1 or all(factor.profile == GAUSSIAN for factor in left):
        whole = reading(left)
        if whole.is_low_rank or len(whole.columns) <= _MOST_AXES:
            return [whole]
    ways = [reading([factor]) for factor in left if factor.profile != DOT]
    return [term for term in ways if len(term.columns) <= _MOST_AXES]
