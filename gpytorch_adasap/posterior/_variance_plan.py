"""Finds how many sites meet `variance_tolerance`, and what must step in where no number of them does."""

import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize, special
from torch import Tensor

from ..report import ConvergenceWarning, VarianceReport
from ..sites._check_points import CheckPoints
from ..sites._ladder import Ladder
from ..sites._local_models import MOST_SITES
from ..sites._tree import SiteTree
from ..system._system import System
from ._check_solve import CheckColumns, without_crosstalk
from ._solved import SolvedChecks, SolvedDraws, SolvedVariances

_SIZES = 128, 192, 256, 384, 512, 768, MOST_SITES
_TAIL = 10 / 3  # The 95th percentile's limit, over the median's.
_MARGIN = 0.85  # Of those limits. The errors are measured on few points.
_DRAWS, _DRAWS_FROM = 128, 0.06  # So many draws repay their solve from about this median error.


def ladder_for(tree: SiteTree, checks: SolvedChecks) -> Ladder:
    points = CheckPoints(checks.points, checks.left_out, checks.is_typical)
    return Ladder(tree, points, checks.variances, checks.crosstalk)


def draws_share(errors: Tensor, count: int) -> Tensor:
    """The weight that the mean square of so many draws deserves, beside an estimate of these errors."""
    return errors.square() / (errors.square() + 2 / count)


def _quantiles(errors: Tensor) -> tuple[float, float]:
    """The median and the 95th percentile of the size of normal errors with these standard deviations."""
    scales = 2**0.5 * errors.cpu().numpy().clip(1e-9, 1e3)

    def quantile(level: float) -> float:
        return optimize.brentq(lambda size: np.mean(special.erf(size / scales)) - level, 0, 1e4, xtol=1e-6)

    return quantile(0.5), quantile(0.95)


def _meets(errors: Tensor, tolerance: float) -> bool:
    median, tail = _quantiles(errors)
    return median <= tolerance and tail <= _TAIL * tolerance


def plan_variances(
    system: System, tree: SiteTree, packed: SolvedChecks | None, draw: Callable[[int], SolvedDraws] | None
) -> tuple[SolvedVariances, Ladder]:
    """Solves, reports to the run, and warns of a miss.

    The `packed` checks may have been solved beside the mean. `draw` solves for so many posterior draws,
    if the kernel has features.
    """
    began, options, agreed = time.perf_counter(), system.options, system.shards.from_first_rank
    checks = without_crosstalk(system, tree, packed or CheckColumns.packed(system, tree).solve())
    ladder, tolerance = ladder_for(tree, checks), options.variance_tolerance
    sizes = [size for size in _SIZES if size >= tree.fewest_sites]

    def errors_with(size: int) -> Tensor:
        return ladder.calibration(size).typical_errors

    size = agreed(next((own for own in sizes if _meets(errors_with(own), _MARGIN * tolerance)), MOST_SITES))
    errors, count = errors_with(size), (options.num_variance_samples or 0) if draw else 0
    if agreed(int(not count and not _meets(errors, tolerance))):
        if system.may_factorise or draw is None:
            size, errors = 0, 0 * errors
        elif agreed(int(_quantiles(errors)[0] > _DRAWS_FROM)):
            count = _DRAWS
    draws = draw(count) if draw and count else None
    if count:
        errors = errors * (1 - draws_share(errors, count)).sqrt()
    seconds = time.perf_counter() - began
    report = VarianceReport(
        *_quantiles(errors), _meets(errors, tolerance), size, count, len(checks.points), seconds
    )
    system.scope.record(report)
    if not report.converged:
        warnings.warn(
            f"Estimated variances are about {report.median_error:.1%} off in the median, and "
            f"{report.tail_error:.0%} at the 95th percentile, which misses variance_tolerance={tolerance:g}. "
            "Pass exact_variances=True, or raise num_variance_samples or variance_tolerance.",
            ConvergenceWarning,
            stacklevel=2,
        )
    is_sound = report.converged and (draws is None or draws.columns.is_sound)
    return SolvedVariances(checks, size, draws, options.shaping("variances"), tree.surveyed, is_sound), ladder
