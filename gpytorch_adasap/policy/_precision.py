"""The precision policy: which work may run in float32, and how little noise float64 can follow.

Every level of noise here is a share of the kernel's *scale*, which is its largest variance.
"""

from typing import Literal

import torch

Work = Literal[
    "checked products",
    "unchecked products",
    "factors",
    "factors with pivots",
    "whole factors",
    "sparse weights",
]

# With no more noise than this, float32's rounding swamps the matrix's smallest eigenvalues.
_FLOAT32_NOISE: dict[Work, float] = {
    "checked products": 1e-5,  # Those of a solve, whose residual is then measured in float64.
    "unchecked products": 1e-4,  # Those of a log-determinant.
    "factors": 2e-4,
    "factors with pivots": 2e-3,  # Taking off what the pivots explain cancels another digit.
    "whole factors": 1e-2,  # With less, refining the solves would take what float32 has saved.
    "sparse weights": 1e-9,  # Vecchia's, which are computed in float64 and only stored in float32.
}
_FLOAT32_SCALES = 1e-20, 1e20  # Beyond these, products could leave float32's range.
FLOAT32_TOLERANCE = 1e-5  # One float32 product cannot confirm a smaller residual.
_ROUNDING = {torch.float32: 3e-7, torch.float64: 6e-16}  # Of a sum, relative to the norm of its terms.

LEAST_TOLERANCE = 1e-13  # We tighten no tolerance further, since float64 products could not confirm it.
FOLLOWED_NOISE = 1e-10  # Tolerances get tighter as the noise falls, down to this level.
FITTED_NOISE = 1e-11  # A fit goes no lower, since its likelihood would soon be lost in rounding.
SINGULAR_NOISE = 1e-12  # A pivot of a Cholesky factor that is smaller is mostly rounding.
RESOLVED_NOISE = 1e-13  # Rows with less noise are weighted as if they had this much.


def dtype_for(work: Work, least_noise: float, scale: float) -> torch.dtype:
    """The quickest precision that is good enough for some work on a matrix."""
    is_in_range = _FLOAT32_SCALES[0] < scale < _FLOAT32_SCALES[1]
    return torch.float32 if is_in_range and least_noise > _FLOAT32_NOISE[work] * scale else torch.float64


def dtype_for_sum(error: float, norm: float) -> torch.dtype:
    """The same for a sum whose terms have this norm, and which may be off by `error`."""
    return torch.float32 if sum_rounding(norm, torch.float32) < error else torch.float64


def sum_rounding(norm: float, dtype: torch.dtype) -> float:
    return _ROUNDING[dtype] * norm


def below_rounding(scale: float, dtype: torch.dtype) -> float:
    """Entries this small matter less to a product than the rounding of the large ones."""
    return scale * torch.finfo(dtype).eps / 32
