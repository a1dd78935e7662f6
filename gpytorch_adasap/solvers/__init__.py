"""Solvers for `adasap(solver=...)`."""

from ._adasap import Adasap
from ._pcg import PCG
from ._sdd import SDD

__all__ = ["PCG", "SDD", "Adasap"]
