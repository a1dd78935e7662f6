"""The square, sparse matrix F that nearly whitens K + D, so that FᵀF is close to its inverse.

For values y at the rows, let z be the sites' precision-weighted means. Along each site's mean, F gives the
scaled error of predicting z from earlier sites. In the other directions, it gives what is left of the rows'
values once they are predicted from the sites around, over the noise's standard deviation.
"""

import numpy as np
from numpy import ndarray

from ..._checks import IndefiniteError
from ...backends.cpu._backend import CpuBackend
from ...backends.cpu._sparse import GroupedRows
from ...kernels._formula_kernel import FormulaKernel
from ...matrix._columns import Columns
from ...matrix._matrix import SAFE_SHARE, KernelMatrix
from ._pattern import Pattern, precisions_at, site_centres

_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)  # Of the kernel's scale. They only weaken the preconditioner.
_FLOAT32_NOISE = 1e-9  # Of the kernel's scale. With less at a site, rounded weights would predict it badly.
_DEFINITE_SHARE = 0.01  # Of the least eigenvalue. A much larger error could make the matrix indefinite.


class InverseFactor:
    """`logdet` is that of (FᵀF)⁻¹, and `least_variance` is about the matrix's least eigenvalue.

    `shape` counts the sites and the neighbours of each. `largest_error` bounds that of a split product.
    """

    def __init__(self, matrix: KernelMatrix, pattern: Pattern) -> None:
        assert isinstance(matrix.function, FormulaKernel)
        self._matrix, self._starts = matrix, pattern.starts
        self._sizes = np.diff(pattern.starts, append=matrix.size)
        is_own_order = pattern.order is matrix.tree_order
        self._rows = None if is_own_order else matrix.placement.positions[pattern.order]
        points, precisions = matrix.geometry[pattern.order], precisions_at(matrix, pattern.order)
        centres, totals = site_centres(points, precisions, pattern.starts)
        backend = CpuBackend(matrix.function.formula, matrix.coefficients.cpu(), 1)
        dtype = np.float32 if totals.max() * matrix.scale < 1 / _FLOAT32_NOISE else np.float64
        prior, each = matrix.variances_at(centres), np.arange(len(centres) + 1)
        averaged = points[is_averaged := np.repeat(self._sizes > 1, self._sizes)]
        bounds = np.append(0, self._sizes[pattern.averages].cumsum())
        for jitter in _JITTERS:
            noise = 1 / totals + jitter * prior
            weights, explained = backend.kriging(centres, noise, pattern.earlier, centres, each, dtype)
            row_weights, checks = backend.kriging(centres, noise, pattern.around, averaged, bounds, dtype)
            if ((variances := prior + noise - explained) > noise / 2).all() and np.isfinite(checks).all():
                break
        else:
            raise IndefiniteError("The kernel matrix is not positive definite. Check the kernel.")
        self._from_earlier = GroupedRows(pattern.earlier.clip(min=0), each, each[:-1], weights)
        self._from_around = GroupedRows(
            pattern.around.clip(min=0), bounds, pattern.starts[pattern.averages], row_weights
        )
        self._scales = 1 / np.sqrt(variances * totals)
        self._roots, self._totals = np.sqrt(precisions), totals
        self.logdet = float(-np.log(precisions).sum() - 2 * np.log(self._scales).sum())
        # How much of each row's variance the other rows leave unexplained.
        unexplained = np.repeat(variances, self._sizes)
        unexplained[is_averaged] = 1 / precisions[is_averaged]
        self.least_variance = float(unexplained.min())
        self.shape = tuple(map(matrix.shards.from_first_rank, pattern.earlier.shape))
        self.largest_error = _DEFINITE_SHARE * self.least_variance
        matrix.safe_error = min(SAFE_SHARE / float(np.mean(1 / unexplained)), self.largest_error)

    def _means(self, vectors: ndarray) -> ndarray:
        """Each site's precision-weighted mean, of values that come in standard deviations of the noise."""
        return np.add.reduceat(vectors * self._roots, self._starts, axis=1) / self._totals

    def _whiten(self, vectors: ndarray) -> ndarray:
        vectors = vectors if self._rows is None else vectors.take(self._rows, axis=1)
        if len(self._starts) == self._matrix.size:
            return self._from_earlier.add_product(vectors.copy(), vectors, -1.0) * (
                self._scales * self._roots
            )
        means = self._means(vectors * self._roots)
        errors = self._from_earlier.add_product(means.copy(), means, -1.0) * self._scales
        left = self._from_around.add_product(vectors.copy(), means, -1.0)
        left *= self._roots
        left += np.repeat(errors - self._means(left), self._sizes, axis=1) * self._roots
        return left

    def _transposed(self, vectors: ndarray) -> ndarray:
        if len(self._starts) == self._matrix.size:
            errors = vectors * (self._scales * self._roots)
            out = self._from_earlier.add_transposed_product(errors.copy(), errors, -1.0)
        else:
            along = self._means(vectors)
            out = (vectors - np.repeat(along, self._sizes, axis=1) * self._roots) * self._roots
            errors = along * (self._totals * self._scales)
            means = self._from_earlier.add_transposed_product(errors.copy(), errors, -1.0)
            self._from_around.add_transposed_product(means, out, -1.0)
            out += np.repeat(means / self._totals, self._sizes, axis=1) * self._roots**2
        if self._rows is None:
            return out
        unsorted = np.empty_like(out)
        unsorted[:, self._rows] = out
        return unsorted

    def whiten(self, columns: Columns) -> Columns:
        """F @ columns"""
        return columns.mapped(self._whiten)

    def transposed(self, columns: Columns) -> Columns:
        """Fᵀ @ columns"""
        return columns.mapped(self._transposed)

    def precondition(self, columns: Columns) -> Columns:
        """FᵀF @ columns"""
        return columns.mapped(lambda vectors: self._transposed(self._whiten(vectors)))
