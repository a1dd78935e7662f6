"""Solvers for `adasap(solver=...)`."""

from ._adasap import Adasap
from ._pcg import PCG
from ._protocol import Solver
from ._sdd import SDD
from ._vecchia import Vecchia

__all__ = ["PCG", "SDD", "Adasap", "Solver", "Vecchia"]
