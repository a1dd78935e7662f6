"""Exact Gaussian processes at scale: `with adasap():` around an unchanged GPyTorch or BoTorch model."""

# ruff: noqa: E402
from typing import TYPE_CHECKING

from .backends._keops_guard import import_gpytorch as _import_gpytorch

_import_gpytorch()

from . import settings as settings
from . import solvers
from ._export import export_mean
from ._fit import fit
from ._saving import load_posterior, save_posterior
from ._subsets import fit_on_subsets
from .operator import AdasapLinearOperator
from .report import ConvergenceWarning, FitReport, LikelihoodReport, Run, SolveReport, VarianceReport
from .settings import adasap
from .solvers import Solver

__version__ = "0.3.0"
# PathwiseSampler is public too, but a star import must not load BoTorch.
__all__ = [
    "AdasapLinearOperator",
    "ConvergenceWarning",
    "FitReport",
    "LikelihoodReport",
    "Run",
    "SolveReport",
    "Solver",
    "VarianceReport",
    "adasap",
    "export_mean",
    "fit",
    "fit_on_subsets",
    "load_posterior",
    "save_posterior",
    "solvers",
]

if TYPE_CHECKING:
    from .botorch import PathwiseSampler as PathwiseSampler
else:  # Hidden from type checkers, which would otherwise accept any misspelt name.

    def __getattr__(name: str) -> type:
        if name == "PathwiseSampler":
            from .botorch import PathwiseSampler

            return PathwiseSampler
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
