"""Warnings of costly work, such as forming a dense matrix. Each is given once in a context."""

import warnings
from collections.abc import Sequence

from linear_operator.utils.warnings import PerformanceWarning

from ..support._checks import Structured, Unsupported
from ._scope import Scope


def warn_once(scope: Scope, message: str) -> None:
    if not scope.quiet and message not in scope.shared.dense_warnings:
        scope.shared.dense_warnings.add(message)
        warnings.warn(message, PerformanceWarning, stacklevel=5)


def warn_of_stock(scope: Scope, size: int, reason: Unsupported) -> None:
    """Say that a model of `size` rows is left to stock code, unless that needs no dense matrix for it."""
    if not isinstance(reason, Structured) and not scope.quiet:
        scope.shared.stock_sizes.add(size)
        opening = f"adasap leaves this model to stock GPyTorch, which forms a dense {size} × {size} matrix"
        warn_once(scope, f"{opening}, because {reason}.")


def warn_of_dense(scope: Scope, shape: Sequence[int], subject: str, least_size: int = 1) -> None:
    """Warn if a matrix has as many entries as one that the context would serve."""
    rows, columns = shape
    if (
        rows * columns >= max(scope.options.min_size, least_size) ** 2
        and rows not in scope.shared.stock_sizes
    ):
        warn_once(
            scope,
            f"This call forms a dense {rows} × {columns} {subject}, since adasap has no matrix-free route "
            "for it. Means, variances, samples, solves and the marginal likelihood need none.",
        )
