"""Warnings that a dense matrix is being formed. Each is given once in a context."""

import warnings
from collections.abc import Sequence

from linear_operator.utils.warnings import PerformanceWarning

from ._checks import Structured, Unsupported
from .settings import _Run


def _warn_once(run: _Run, message: str) -> None:
    if not run._quiet and message not in (given := run._memory.setdefault("warnings", set())):
        given.add(message)
        warnings.warn(message, PerformanceWarning, stacklevel=5)


def warn_of_stock(run: _Run, size: int, reason: Unsupported) -> None:
    if not isinstance(reason, Structured) and not run._quiet:
        run._memory["stock", size] = True
        opening = f"adasap leaves this model to stock GPyTorch, which forms a dense {size} × {size} matrix"
        _warn_once(run, f"{opening}, because {reason}.")


def warn_of_dense(run: _Run, shape: Sequence[int], subject: str, least_size: int = 1) -> None:
    """If the matrix has as many entries as one that the context would serve."""
    rows, columns = shape
    if rows * columns >= max(run._options.min_size, least_size) ** 2 and ("stock", rows) not in run._memory:
        _warn_once(
            run,
            f"This call forms a dense {rows} × {columns} {subject}, since adasap has no matrix-free route "
            "for it. Means, variances, samples, solves and the marginal likelihood need none.",
        )
