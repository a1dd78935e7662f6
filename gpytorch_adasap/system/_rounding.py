"""Whether float32 and random features are fine enough for a posterior far narrower than its prior."""

import warnings
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..kernels._features import DEEP_DECADES, ROUGH_DECADES
from ..kernels._formula import MATERN12, profiles
from ..kernels._formula_kernel import FormulaKernel
from ..policy._precision import sum_rounding
from ..report import ConvergenceWarning
from ..support._rows import spread_rows
from ._system import System

_EPSILON = torch.finfo(torch.float32).eps
_COLUMNS = 8
# The errors allowed, in units of a lower bound on the posterior's standard deviation.
_PRODUCT_ERROR, _SPLIT_ERROR, _DRAW_ERROR, _LARGEST_STEP = 0.05, 0.02, 0.2, 0.25
# A posterior whose deviation is under this share of the prior's needs the far tail of the spectrum.
_NARROW_IF_ROUGH, _NARROW = 1e-3, 1e-5
_COINCIDING_ROWS = 128


class PrecisionChoice:
    """Picks dtypes and the depth of random features, by trials at a few rows and the most precise ones."""

    def __init__(self, system: System) -> None:
        self._system, self._trial = system, system.trial_rows

    def split_error_for(self, weights: Tensor) -> float:
        """The error that a split product with these weights may have at test points. With 0, none is made."""

        def allowed() -> float:
            # A few large weights would put most of the error in one place.
            size = max(weights.norm(dim=0).max() / len(weights) ** 0.5, weights.abs().max() / 8, 1e-300)
            return float(_SPLIT_ERROR * self._trial.deviations.min() / size)

        return self._system.route.test_product_error(allowed)

    def dtype_for(self, weights: Tensor) -> torch.dtype:
        """The quickest precision that is enough for products with these weights."""
        system, matrix = self._system, self._system.matrix
        if system.product_dtype == torch.float64:
            return torch.float64
        quick = system.products(torch.float32)
        weights = weights[:, :_COLUMNS]
        errors = quick.multiply(matrix.coefficients, matrix.points[self._trial.rows], matrix.points, weights)
        for rows, block in self._trial.blocks():
            errors -= (block @ weights[rows].to(block)).to(errors.device)
        errors /= self._trial.deviations[:, None]
        return torch.float32 if errors.square().mean().sqrt() < _PRODUCT_ERROR else torch.float64

    @cached_property
    def rough_decades(self) -> int:
        """How much of the spectrum's tail the draws need. More makes them steeper."""
        system = self._system
        assert isinstance(system.function, FormulaKernel)
        share = _NARROW_IF_ROUGH if MATERN12 in profiles(system.function.formula) else _NARROW
        is_narrow = self._trial.deviations.min() < share * system.matrix.scale**0.5
        return DEEP_DECADES if system.shards.from_first_rank(int(is_narrow)) else ROUGH_DECADES

    def draws_dtype(self, wanted: torch.dtype) -> torch.dtype:
        """A random feature's error is that of its phase, which grows with the distance that it covers."""
        matrix = self._system.matrix
        if wanted == torch.float32 and self.rough_decades == ROUGH_DECADES:
            reach = 4 + (matrix.points.amax(0) - matrix.points.amin(0)).max()
            if _EPSILON * reach * matrix.scale**0.5 < _DRAW_ERROR * self._trial.deviations.min():
                return torch.float32
        return torch.float64

    def _check_kernel(self) -> bool:
        """GPyTorch's distances keep half their digits where points coincide, unless both sets are equal."""
        matrix = self._system.matrix
        if isinstance(matrix.function, FormulaKernel):
            return True
        rows = spread_rows(matrix.size, _COINCIDING_ROWS)
        exact, crossed = (matrix.block(rows, own, torch.float64) for own in (rows, np.append(rows, 0)))
        if (error := float((exact - crossed[:, :-1]).abs().max())) > _LARGEST_STEP * matrix.noise.least > 0:
            warnings.warn(
                f"{matrix.function.name} rounds its own entries by {error / matrix.noise.least:.1g} times "
                "the least noise, which may spoil predictions near training rows. Raise the noise, or take "
                "the kernel's distances from differences of the inputs.",
                ConvergenceWarning,
                stacklevel=2,
            )
            return False
        return True

    def check_predictions(self, magnitudes: Tensor, weights: Tensor, dtype: torch.dtype) -> bool:
        """Whether there are digits enough for a mean of these `weights`, and of this size at each row.

        If not, it warns. `dtype` is that of the predictions.
        """
        is_enough, system = self._check_kernel(), self._system
        stored = _EPSILON * magnitudes[self._trial.rows].amax(1) * (dtype == torch.float32)
        summed = sum_rounding(float(weights.norm(dim=0).max()) * system.matrix.scale, torch.float64)
        for steps, name, remedy in (
            (stored, "float32", "Use float64 tensors, or subtract the targets' mean."),
            (summed, "float64", "The targets stray far more than the noise allows. Raise the noise."),
        ):
            if (largest := (steps / self._trial.deviations).max()) > _LARGEST_STEP:
                warnings.warn(
                    f"The posterior is so narrow beside the targets that rounding to {name} may move "
                    f"predictions by {largest / 2:.1g} of its standard deviation. {remedy}",
                    ConvergenceWarning,
                    stacklevel=2,
                )
                is_enough = False
        return is_enough
