"""Exact Gaussian processes at scale: `with adasap():` around an unchanged GPyTorch or BoTorch model."""

from typing import TYPE_CHECKING, Any

from . import hooks as _hooks
from . import settings, solvers
from .botorch._late_import import install_when_imported as _install_when_imported
from .likelihood._subsets import fit_on_subsets
from .likelihood._terms import likelihood_terms as _likelihood_terms
from .operator import AdasapLinearOperator
from .report import ConvergenceWarning, SolveReport
from .settings import adasap

if TYPE_CHECKING:
    from .botorch import PathwiseSampler as PathwiseSampler

__version__ = "0.1.2"
# PathwiseSampler is public too, but a star import must not load BoTorch.
__all__ = ["AdasapLinearOperator", "ConvergenceWarning", "SolveReport", "adasap", "fit_on_subsets", "solvers"]

AdasapLinearOperator._likelihood_terms = _likelihood_terms
settings._on_entry += [_hooks._install, _install_when_imported]


def __getattr__(name: str) -> Any:
    if name == "PathwiseSampler":
        from .botorch import PathwiseSampler

        return PathwiseSampler
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
