"""Exact variances at about a hundred points, from one solve with a few columns.

Points that are far apart are nearly independent in the posterior, so a dozen of them can share a column with
random signs. What each picks up from the others is its *crosstalk*. The columns that it is not in show how
large that is.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..sites._check_points import CheckPoints, pick_check_points
from ..sites._guesses import Guesses
from ..sites._local_models import Neighbourhoods, in_batches
from ..sites._tree import SiteTree
from ..system._system import System
from ..system._tolerances import FurtherColumns, followed_noise, tolerances_for
from ._solved import SolvedChecks

_POINTS_OF_A_COLUMN = 12
_APART = 1.5  # In the sum of two points' radii. With many inputs, few are so far apart, and less is enough.
_START_SITES = 256
# A residual of δ√(variance · noise) moves a variance by at most δ² of itself, and mostly by far less.
_SLACK = 0.5  # δ², in variance tolerances.
_CROSSTALK = 1.5  # In variance tolerances: what a third of the points must stay under.
_UNPACKED = 4  # Otherwise the first points get a column each, in a solve of so many times the columns.
_USELESS = 1e3  # The crosstalk of a point that found no column, or no positive variance.


def _memberships(tree: SiteTree, checks: CheckPoints, count: int) -> Tensor:
    """Each point joins the column whose nearest point is furthest, or none if even that one is near."""
    points, left_out, _ = checks
    radii = in_batches(tree, points, _START_SITES, left_out, Neighbourhoods.radii)
    distances = tree.distances(points, points.expand(len(points), -1, -1))
    apart, members = (
        (distances / (radii[:, None] + radii + 1e-100)).cpu().numpy(),
        np.zeros((len(points), count)),
    )
    nearest, least = np.full((count, len(points)), np.inf), min(_APART, 0.75 * np.median(apart))
    for point in range(len(points)):
        gaps = np.where(members.sum(0) < 1.25 * len(points) / count, nearest[:, point], -1)
        if gaps[column := gaps.argmax()] >= least:
            members[point, column], nearest[column] = 1, np.minimum(nearest[column], apart[point])
    return torch.from_numpy(members).to(points.device)


class CheckColumns:
    """The `columns` to solve for. All ranks get the first one's.

    A free point's right-hand side is its cross-covariance. That of a row that is left out is its unit vector.
    """

    @torch.no_grad()
    def __init__(self, system: System, tree: SiteTree, checks: CheckPoints, count: int) -> None:
        self._system, self._checks, matrix, shared = system, checks, system.matrix, system.shards.broadcast
        system.require_room_for_solve(count)
        points, left_out, _ = checks
        guesses, bounds, rows, weights = Guesses.at(tree, points, _START_SITES, left_out)
        self._is_row, self._own_rows = is_row, own_rows = left_out >= 0, left_out.clamp(min=0)
        self._noise = noise = matrix.noise.variances[own_rows]
        self._guesses = guesses = guesses.clamp(min=1e-15 * matrix.scale + 1e-100)
        # Each point's part of the start. A row's is the error of its prediction, over that error's variance.
        self._rows = torch.cat([rows, own_rows[:, None]], 1)
        errors = pad(-weights, (0, 1), value=1.0) / (bounds + noise)[:, None]
        self._starts = errors.where(is_row[:, None], pad(weights, (0, 1)))
        # At these scales, an error in the solve's energy is a relative error in a variance.
        signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], len(points))).to(points)
        scales = signs * (guesses + noise).where(is_row, 1.0) / guesses.sqrt()
        self._packing = packing = shared(_memberships(tree, checks, count) * scales[:, None])
        self._free = packing * ~is_row[:, None]
        rhs = self._product(matrix.points, points, self._free).index_add_(0, own_rows, packing - self._free)
        parts = (self._starts[..., None] * packing[:, None]).flatten(0, 1)
        start, rhs = shared(torch.zeros_like(rhs).index_add_(0, self._rows.flatten(), parts)), shared(rhs)
        allowed = _SLACK * system.options.variance_tolerance * followed_noise(system).least
        norms = (allowed * (packing != 0).sum(0).double()).sqrt()
        self.columns = FurtherColumns(rhs, tolerances_for(system, rhs, norms, at_most=0.5), start)

    @classmethod
    def packed(cls, system: System, tree: SiteTree) -> "CheckColumns":
        count, shards = system.route.check_columns, system.shards
        checks = pick_check_points(tree, count * _POINTS_OF_A_COLUMN, system.scope.fixed_seed())
        checks = CheckPoints(*(shards.broadcast(table.double()).to(table.dtype) for table in checks))
        return cls(system, tree, checks, count)

    def _product(self, a: Tensor, b: Tensor, rhs: Tensor) -> Tensor:
        return self._system.products().multiply(self._system.matrix.coefficients, a, b, rhs)

    def solve(self) -> SolvedChecks:
        rhs, tolerances, start = self.columns
        return self.read(*self._system.solve(rhs, "variances", tolerances, start)[:2])

    @torch.no_grad()
    def read(self, weights: Tensor, residual: Tensor) -> SolvedChecks:
        matrix, points, is_row, noise = self._system.matrix, self._checks.points, self._is_row, self._noise
        explained, own = self._product(points, matrix.points, weights), weights[self._own_rows]
        # A row's own residual counts far more than any other's, so it is taken from exact entries.
        exact = self.columns.rhs[self._own_rows] - explained - noise[:, None] * own
        residual = residual.index_put((self._own_rows[is_row],), exact[is_row])
        # With the start's share of the residual, what is left of the error is of second order.
        responses = own.where(is_row[:, None], explained - self._product(points, points, self._free))
        responses += (self._starts[..., None] * residual[self._rows]).sum(1)
        is_member, scales = self._packing != 0, self._packing.sum(1)
        measured = (responses * is_member).sum(1) / scales
        variances = (1 / measured - noise).where(is_row, -measured)
        is_usable = (variances > 1e-14 * matrix.scale) & variances.isfinite()
        crosstalk = torch.zeros_like(variances)
        if (count := responses.shape[1]) < len(points) and is_usable.any():
            idle = responses.abs().masked_fill(is_member, torch.inf).sort(1).values[:, (count - 2) // 2]
            seen = idle / scales.abs() * (variances + noise).square().where(is_row, 1.0) / variances
            crosstalk = seen.hypot(seen[is_usable].quantile(0.5))  # A few columns may all happen to be quiet.
        crosstalk = crosstalk.where(is_usable & (crosstalk < _USELESS), _USELESS)
        found = map(self._system.shards.broadcast, (variances.where(is_usable, self._guesses), crosstalk))
        return SolvedChecks(*self._checks, *found)


def without_crosstalk(system: System, tree: SiteTree, packed: SolvedChecks) -> SolvedChecks:
    """The same checks, with the first of them solved again if the posterior is too far from independent."""
    if (packed.crosstalk < _CROSSTALK * system.options.variance_tolerance).double().mean() > 1 / 3:
        return packed
    checks = CheckPoints(packed.points, packed.left_out, packed.is_typical)
    count = _UNPACKED * len(packed.points) // _POINTS_OF_A_COLUMN
    alone = CheckColumns(system, tree, CheckPoints(*(table[:count] for table in checks)), count).solve()
    pairs = (alone.variances, packed.variances), (alone.crosstalk, packed.crosstalk)
    return SolvedChecks(*checks, *(torch.cat([new, old[count:]]) for new, old in pairs))
