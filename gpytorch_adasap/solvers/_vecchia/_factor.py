"""The square, sparse matrix F that nearly whitens K + D, so that FᵀF is close to its inverse.

For values y at the rows, let z be the sites' precision-weighted means. Along each site's mean, F gives the
scaled error of predicting z from earlier sites. In the other directions, it gives what is left of the rows'
values once they are predicted from the sites around, over the noise's standard deviation.
"""

import numpy as np
import torch
from numpy import ndarray

from ...backends.cpu._backend import CpuBackend
from ...backends.cpu.sparse._grouped_rows import GroupedRows
from ...backends.cpu.sparse._segments import Segments
from ...kernels._formula_kernel import FormulaKernel
from ...matrix._columns import Columns
from ...matrix._matrix import KernelMatrix
from ...matrix._split_product import SAFE_SHARE
from ...policy._precision import dtype_for
from ...support._checks import IndefiniteError
from ._pattern import Pattern, precisions_at, site_centres

_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)  # Of the kernel's scale. They only weaken the preconditioner.
_DEFINITE_SHARE = 0.01  # Of the least eigenvalue. A much larger error could make the matrix indefinite.


class InverseFactor:
    """`logdet` is that of (FᵀF)⁻¹, and `least_variance` is about the matrix's least eigenvalue.

    `shape` counts the sites and the neighbours of each. A split product's error must stay under
    `largest_error` in a solve, and under `safe_error` where no residual checks it.
    """

    def __init__(self, matrix: KernelMatrix, pattern: Pattern) -> None:
        assert isinstance(matrix.function, FormulaKernel)
        self._sites = Segments(np.append(pattern.starts, matrix.size))
        sizes, self._has_averages = np.diff(self._sites.bounds), len(pattern.starts) < matrix.size
        is_own_order = pattern.order is matrix.tree_order
        self._rows = None if is_own_order else matrix.placement.positions[pattern.order]
        points, precisions = matrix.geometry[pattern.order], precisions_at(matrix, pattern.order)
        centres, totals = site_centres(points, precisions, pattern.starts)
        backend = CpuBackend(matrix.function.formula, matrix.coefficients.cpu(), 1)
        is_coarse = dtype_for("sparse weights", 1 / totals.max(), matrix.scale) == torch.float32
        dtype = np.float32 if is_coarse else np.float64
        prior, each = matrix.variances_at(centres), np.arange(len(centres) + 1)
        averaged = points[is_averaged := np.repeat(sizes > 1, sizes)]
        bounds = np.append(0, sizes[pattern.averages].cumsum())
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
        self._precisions, self._roots, self._totals = precisions, np.sqrt(precisions), totals
        self.logdet = float(matrix.resolved_noise().logdet()) - 2 * float(np.log(self._scales).sum())
        # How much of each row's variance the other rows leave unexplained.
        unexplained = np.repeat(variances, sizes)
        unexplained[is_averaged] = 1 / precisions[is_averaged]
        self.least_variance = float(unexplained.min())
        self.shape = tuple(map(matrix.shards.from_first_rank, pattern.earlier.shape))
        self.largest_error = _DEFINITE_SHARE * self.least_variance
        self.safe_error = min(SAFE_SHARE / float(np.mean(1 / unexplained)), self.largest_error)

    def _whiten(self, vectors: ndarray) -> ndarray:
        vectors = vectors if self._rows is None else vectors.take(self._rows, axis=1)
        if not self._has_averages:
            errors = self._from_earlier.add_product(vectors.copy(), vectors, -1.0)
            return np.multiply(errors, self._scales * self._roots, out=errors)
        means = self._sites.sums(vectors, self._precisions) / self._totals
        errors = self._from_earlier.add_product(means.copy(), means, -1.0) * self._scales
        left = self._from_around.add_product(vectors.copy(), means, -1.0)
        errors -= self._sites.sums(left, self._precisions) / self._totals
        return self._sites.mix_(left, self._roots, errors, self._roots)

    def _transposed_(self, vectors: ndarray) -> ndarray:
        """Overwrites its argument."""
        if not self._has_averages:
            vectors *= self._scales * self._roots
            out = self._from_earlier.add_transposed_product(vectors, vectors, -1.0)
        else:
            sums = self._sites.sums(vectors, self._roots)
            out = self._sites.mix_(vectors, self._roots, -sums / self._totals, self._precisions)
            errors = sums * self._scales
            means = self._from_earlier.add_transposed_product(errors, errors, -1.0)
            self._from_around.add_transposed_product(means, out, -1.0)
            self._sites.mix_(out, np.ones_like(self._roots), means / self._totals, self._precisions)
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
        return columns.mapped(lambda vectors: self._transposed_(vectors.copy()))

    def precondition(self, columns: Columns) -> Columns:
        """FᵀF @ columns"""
        return columns.mapped(lambda vectors: self._transposed_(self._whiten(vectors)))
