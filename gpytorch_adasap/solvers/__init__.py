"""Solvers for `adasap(solver=...)`."""

from ._adasap import Adasap
from ._pcg import PCG
from ._protocol import Solver
from ._sdd import SDD

__all__ = ["PCG", "SDD", "Adasap", "Solver"]
