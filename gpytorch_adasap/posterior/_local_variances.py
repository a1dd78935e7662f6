"""Latent variances at any number of points, from calibrated local models.

Posterior draws, if there are any, correct each point as far as they deserve. A point that is still in doubt
gets an exact column, or else a warning.
"""

import warnings
from functools import partial

import torch
from torch import Tensor

from ..matrix._noise import Noise
from ..report import ConvergenceWarning
from ..sites._guesses import Guesses
from ..sites._ladder import Ladder
from ..sites._local_models import MOST_SITES, Border
from ..sites._tree import SiteTree
from ..support._linalg import smooth_step
from ..system._system import System
from ._cross_weights import COLUMNS, CrossWeights, Start
from ._exact import ExactCovariance
from ._paths import Paths
from ._variance_plan import draws_share

# Errors, in tolerances, between which an exact column takes over. By default, twice the first is nearly 25%.
_DOUBT = 3.5, 4.5
_BATCH = 1 << 16  # Points that share one product with the draws' weights.
_FURTHEST = 1e50  # Beyond it, a squared distance over a node's size could overflow.


def _start(tree: SiteTree, points: Tensor) -> Start:
    guesses = Guesses.at(tree, points.clamp(-_FURTHEST, _FURTHEST), MOST_SITES)
    return Start(guesses.columns(tree.matrix.size), guesses.variances)


class LocalVariances:
    """A `VarianceEstimator`. A point's variance does not depend on which others are asked for."""

    def __init__(
        self, system: System, ladder: Ladder, size: int, paths: Paths | None, weights: CrossWeights
    ) -> None:
        """Each point starts with a model of `size` sites."""
        self._system, self._ladder, self._size, self._paths = system, ladder, size, paths
        self._exact = ExactCovariance(system, weights, False, partial(_start, ladder.tree))
        self._tolerance = system.options.variance_tolerance

    def _estimates(
        self, points: Tensor, left_out: Tensor | None = None, border: Border | None = None
    ) -> tuple[Tensor, Tensor]:
        """The variances' logarithms, and the errors of those."""
        # A Cholesky factor's exact column costs less than the last climb, but serves only the plain variance.
        has_last_climb = not self._system.may_factorise or left_out is not None or border is not None
        points = points.clamp(-_FURTHEST, _FURTHEST)
        table = self._ladder(points, self._size, self._tolerance, left_out, border, has_last_climb)
        return table[:, 0], table[:, 1]

    def _with_draws(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The variances and their relative errors."""
        logarithms, errors = self._estimates(points)
        if self._paths is None:
            return logarithms.exp(), errors
        shares = draws_share(errors, self._paths.count)
        spread = self._paths(points).square().mean(1)
        return logarithms.exp().lerp(spread, shares), errors * (1 - shares).sqrt()

    def _doubts(self, errors: Tensor) -> Tensor:
        return smooth_step((errors / self._tolerance - _DOUBT[0]) / (_DOUBT[1] - _DOUBT[0]))

    def _warn_of(self, errors: Tensor) -> None:
        if count := int((errors > _DOUBT[1] * self._tolerance).sum()):
            warnings.warn(
                f"The estimated variances at {count:,} of {len(errors):,} points are in doubt, with errors "
                f"of up to {errors.max():.0%}. Pass exact_variances=True for those points, or raise "
                "num_variance_samples or variance_tolerance.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def __call__(self, points: Tensor, fine: bool = False) -> Tensor:
        variances, errors = map(torch.cat, zip(*map(self._with_draws, points.split(_BATCH)), strict=True))
        doubts, system = self._doubts(errors), self._system
        doubted = doubts.nonzero()[:, 0]
        # Ranks may ask at different points, and a solve needs them all.
        is_affordable = system.may_factorise or (len(doubted) <= COLUMNS and system.shards.num_ranks == 1)
        if len(doubted) and is_affordable:
            exact = self._exact.variances(points[doubted], fine)
            return variances.index_put((doubted,), variances[doubted].lerp(exact, doubts[doubted]))
        self._warn_of(errors.detach())
        return variances

    def bordered(self, points: Tensor, added: Tensor, noise: Noise) -> Tensor:
        return self._estimates(points, border=Border(added, noise))[0].exp()

    @torch.no_grad()
    def leave_one_out(self) -> Tensor:
        points = self._system.matrix.points
        logarithms, errors = self._estimates(points, torch.arange(len(points), device=points.device))
        self._warn_of(errors)
        return logarithms.exp()
