"""Whether float32 and random features are fine enough for a posterior far narrower than its prior."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..kernels._features import DECADES, ROUGH_DECADES
from ..kernels._formula import MATERN12, profiles
from ..kernels._formula_kernel import FormulaKernel
from ..policy._precision import sum_rounding
from ..report import ConvergenceWarning
from ..support._rows import spread_rows
from ._system import System

_EPSILON = torch.finfo(torch.float32).eps
_SPREAD_ROWS, _PRECISE_ROWS, _COLUMNS = 24, 8, 8
_ROWS_AT_ONCE = 1 << 15
# The errors allowed, in units of a lower bound on the posterior's standard deviation.
_PRODUCT_ERROR, _SPLIT_ERROR, _DRAW_ERROR, _LARGEST_STEP = 0.05, 0.02, 0.2, 0.25
# A posterior whose deviation is under this share of the prior's needs the far tail of a rough spectrum.
_NARROW = 1e-3


class PrecisionChoice:
    """Picks dtypes and the depth of random features, by trials at a few rows and the most precise ones."""

    def __init__(self, system: System) -> None:
        self._system = system
        spread = spread_rows(system.size, _SPREAD_ROWS)
        precise = system.matrix.noise.variances.topk(min(system.size, _PRECISE_ROWS), largest=False).indices
        self._rows = np.union1d(spread, precise.cpu().numpy())

    def _blocks(self) -> Iterator[tuple[np.ndarray, Tensor]]:
        """The trial rows of K in float64, some columns at a time."""
        matrix = self._system.matrix
        for rows in np.array_split(np.arange(matrix.size), -(-matrix.size // _ROWS_AT_ONCE)):
            yield rows, matrix.block(self._rows, rows, torch.float64)

    @cached_property
    def _deviations(self) -> Tensor:
        """Lower bounds on the posterior's standard deviation: as if each row were the only unknown."""
        matrix = self._system.matrix
        prior = matrix.block(self._rows, self._rows, torch.float64).diagonal().clamp(min=1e-100)
        precision = 1 / prior
        for rows, block in self._blocks():
            slopes = block.div_(prior[:, None])
            precision += slopes.square_() @ (1 / matrix.noise_at(rows).at_least(1e-100).variances)
        # A row with no prior variance has nothing to round.
        return precision.rsqrt().where(prior > 1e-100, torch.inf).to(matrix.points.device)

    def split_error_for(self, weights: Tensor) -> float:
        """The error that a split product with these weights may have at test points. With 0, none is made."""

        def allowed() -> float:
            # A few large weights would put most of the error in one place.
            size = max(weights.norm(dim=0).max() / len(weights) ** 0.5, weights.abs().max() / 8, 1e-300)
            return float(_SPLIT_ERROR * self._deviations.min() / size)

        return self._system.route.test_product_error(allowed)

    def dtype_for(self, weights: Tensor) -> torch.dtype:
        """The quickest precision that is enough for products with these weights."""
        system, matrix = self._system, self._system.matrix
        if system.product_dtype == torch.float64:
            return torch.float64
        quick = system.products(torch.float32)
        weights = weights[:, :_COLUMNS]
        errors = quick.multiply(matrix.coefficients, matrix.points[self._rows], matrix.points, weights)
        for rows, block in self._blocks():
            errors -= (block @ weights[rows].to(block)).to(errors.device)
        errors /= self._deviations[:, None]
        return torch.float32 if errors.square().mean().sqrt() < _PRODUCT_ERROR else torch.float64

    @cached_property
    def rough_decades(self) -> int:
        """How much of a Matérn-1/2 spectrum's tail the draws need. More makes them steeper."""
        system = self._system
        assert isinstance(system.function, FormulaKernel)
        if MATERN12 not in profiles(system.function.formula):
            return ROUGH_DECADES
        is_narrow = self._deviations.min() < _NARROW * system.matrix.scale**0.5
        return DECADES if system.shards.from_first_rank(int(is_narrow)) else ROUGH_DECADES

    def draws_dtype(self, wanted: torch.dtype) -> torch.dtype:
        """A random feature's error is that of its phase, which grows with the distance that it covers."""
        matrix = self._system.matrix
        if wanted == torch.float32 and self.rough_decades == ROUGH_DECADES:
            reach = 4 + (matrix.points.amax(0) - matrix.points.amin(0)).max()
            if _EPSILON * reach * matrix.scale**0.5 < _DRAW_ERROR * self._deviations.min():
                return torch.float32
        return torch.float64

    def check_predictions(self, magnitudes: Tensor, weights: Tensor) -> None:
        """Warn if there are too few digits for a mean of these `weights`, or of this size at each row."""
        system = self._system
        stored = _EPSILON * magnitudes[self._rows].amax(1) * (system.dtype == torch.float32)
        summed = sum_rounding(float(weights.norm(dim=0).max()) * system.matrix.scale, torch.float64)
        for steps, dtype, remedy in (
            (stored, "float32", "Use float64 tensors, or subtract the targets' mean."),
            (summed, "float64", "The targets stray far more than the noise allows. Raise the noise."),
        ):
            if (largest := (steps / self._deviations).max()) > _LARGEST_STEP:
                warnings.warn(
                    f"The posterior is so narrow beside the targets that rounding to {dtype} may move "
                    f"predictions by {largest / 2:.1g} of its standard deviation. {remedy}",
                    ConvergenceWarning,
                    stacklevel=2,
                )
