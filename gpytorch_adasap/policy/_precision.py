"""The precision policy: which work may run in float32, and how little noise float64 can follow.

Every level of noise here is a share of the kernel's *scale*, which is its largest variance.
"""

from typing import Literal

import torch

Work = Literal[
    "checked products", "unchecked products", "factors", "factors with pivots", "whole factors",
    "stored entries", "sparse weights",
]  # fmt: skip

# With no more noise than this, float32's rounding swamps the matrix's smallest eigenvalues.
_FLOAT32_NOISE: dict[Work, float] = {
    "checked products": 1e-5,  # Those of a solve, whose residual is then measured in float64.
    "unchecked products": 1e-4,  # Those of a log-determinant.
    "factors": 2e-4,
    "factors with pivots": 2e-3,  # Taking off what the pivots explain cancels another digit.
    "whole factors": 1e-2,  # With less, refining the solves would take what float32 has saved.
    "stored entries": 2e-4,  # Those of a survey.
    "sparse weights": 1e-9,  # Vecchia's, which are computed in float64 and only stored in float32.
}
# Where float64 is slow, this work tries float32 at almost any noise. A failure is noticed, and costs little.
_TRIED_FIRST: tuple[Work, ...] = "checked products", "factors", "factors with pivots"
_QUICK_FLOAT64 = (6, 0), (7, 0), (8, 0), (9, 0), (10, 0)  # On other cards it is 32 or 64 times slower.
_FLOAT32_FLOOR = 1e-4  # With less, the rounding of a large block can make it indefinite.
_COMPENSATED_ROUNDING = 1e-12
_FLOAT32_SCALES = 1e-20, 1e20  # Beyond these, products could leave float32's range.
FLOAT32_TOLERANCE = 1e-5  # One float32 product cannot confirm a smaller residual.
_ROUNDING = {torch.float32: 3e-7, torch.float64: 6e-16}  # Of a sum, relative to the norm of its terms.

LEAST_TOLERANCE = 1e-13  # We tighten no tolerance further, since float64 products could not confirm it.
FOLLOWED_NOISE = 1e-10  # Tolerances get tighter as the noise falls, down to this level.
FITTED_NOISE = 1e-11  # A fit goes no lower, since its likelihood would soon be lost in rounding.
SINGULAR_NOISE = 1e-12  # A pivot of a Cholesky factor that is smaller is mostly rounding.
RESOLVED_NOISE = 1e-13  # Rows with less noise are weighted as if they had this much.


def has_slow_float64(device: torch.device) -> bool:
    if device.type != "cuda":
        return False
    card = torch.cuda.get_device_properties(device)
    return (card.major, card.minor) not in _QUICK_FLOAT64


def dtype_for(work: Work, least_noise: float, scale: float, is_float64_slow: bool = False) -> torch.dtype:
    """The quickest precision that is good enough for some work on a matrix."""
    enough = FOLLOWED_NOISE if is_float64_slow and work in _TRIED_FIRST else _FLOAT32_NOISE[work]
    return torch.float32 if suits_float32(scale) and least_noise > enough * scale else torch.float64


def may_compensate(dtype: torch.dtype, rounding: float, scale: float, is_float64_slow: bool) -> bool:
    """Whether a compensated product should stand in for one in `dtype` whose entries may be off so much."""
    is_wanted = is_float64_slow and dtype == torch.float64 and suits_float32(scale)
    return is_wanted and rounding >= _COMPENSATED_ROUNDING * scale


def harmless_rounding(least_noise: float, rows: int) -> float:
    """Of an entry. It moves the matrix's eigenvalues by about a thousandth of the noise."""
    return 1e-3 * least_noise / rows**0.5


def factor_floor(scale: float, dtype: torch.dtype) -> float:
    """The least noise for the factor of a solver's block. More than the true noise only damps a step."""
    return _FLOAT32_FLOOR * scale if dtype == torch.float32 else 0.0


def suits_float32(scale: float) -> bool:
    return _FLOAT32_SCALES[0] < scale < _FLOAT32_SCALES[1]


def dtype_for_sum(error: float, norm: float) -> torch.dtype:
    """The same for a sum whose terms have this norm, and which may be off by `error`."""
    return torch.float32 if sum_rounding(norm, torch.float32) < error else torch.float64


def sum_rounding(norm: float, dtype: torch.dtype) -> float:
    return _ROUNDING[dtype] * norm


def below_rounding(scale: float, dtype: torch.dtype) -> float:
    """Entries this small matter less to a product than the rounding of the large ones."""
    return scale * torch.finfo(dtype).eps / 32
