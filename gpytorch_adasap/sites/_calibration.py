"""Learns from a few exact variances how much the rows beyond a point's sites take off its local variance.

That *gap*, in logarithms, is a small Gaussian-process regression on the point's features. Its prior shrinks
with the point's *slope*: how much the local variance still changes as the sites double, and how much of it
the survey explains. So a point whose model has settled gets no correction. One that has not, and is unlike
those checked, gets a wide error.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..support._linalg import smooth_step

# Before any check: the gap over each of the two doublings' changes and the survey's, and the doubt in that.
_USUAL_GAP, _GAP_SPREAD = (0.4, 0.0, 1.0), (0.5, 0.2, 1.0)
_NOVELTY, _LENGTH = 0.3, 3.0  # The part of the gap over the slope that is not linear, and its lengthscale.
_SATURATION = 0.25  # Of the typical slope. From about there, the gap may follow the features alone.
_FURTHEST = 5.0  # Standardised features stay within this.
_LEAST_SPREAD = 0.15  # Of a feature. Smaller differences in a logarithm are mostly chance.
_CHECK_ERROR = 0.007  # What the solve leaves in an exact variance.
# Distances from the typical checks, in their usual one, between which a point becomes odd, and then alien.
_ODD, _ALIEN = (0.9, 1.8), (1.8, 3.0)
_FADING = 0.75  # Of the trends at an alien point, to which they would be extrapolated far.
_HARD = 1.3  # Times the typical slope and gap.
_AMPLITUDES = [0.02 * 3**power for power in range(5)]
_SCATTERS = [0.03 * 1.5**power for power in range(18)]  # In slopes. They reach gaps that no slope shows.
_SCATTER, _ODD_SCATTER = 0.2, 0.4  # The centres of log-normal priors.


class Estimates(NamedTuple):
    logarithms: Tensor  # Of variances.
    errors: Tensor  # Their standard deviations.
    oddness: Tensor  # From 0 for a point among the typical checks, to 1 far from them.
    hardness: Tensor  # By how much a point's slope and gap exceed those of most typical checks.


def doubling_changes(ladder: Tensor) -> Tensor:
    """From both doublings, so that one's chance of being zero does not matter."""
    return (ladder[:, 1].square() / 2 + ladder[:, 2].square() / 12 + 1e-8).sqrt()


def slopes(features: Tensor) -> Tensor:
    """The survey counts for most: it sees the far rows that no doubling has reached."""
    return (doubling_changes(features).square() / 2 + (2 * features[:, 3]).square()).sqrt()


def standardised(features: Tensor, like: Tensor) -> Tensor:
    """Centred and scaled as the features `like` them are, with outliers drawn in."""
    low, middle, high = like.quantile(like.new_tensor([0.1, 0.5, 0.9]), dim=0)
    return _FURTHEST * ((features - middle) / ((high - low) / 2.5 + _LEAST_SPREAD) / _FURTHEST).tanh()


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    return (a.square().sum(1)[:, None] + b.square().sum(1) - 2 * a @ b.T).clamp(min=0)


def _distances_to(squares: Tensor) -> Tensor:
    """A smooth stand-in for the distance to the nearest few, from the squared distance to each."""
    return (squares + 0.1).pow(-3).sum(1).pow(-1 / 6)


def _costs(matrices: Tensor, values: Tensor) -> Tensor:
    """Twice minus the log-probability of the values, under each covariance."""
    roots = torch.linalg.cholesky(matrices)
    whitened = torch.linalg.solve_triangular(roots, values[:, None], upper=False)
    return whitened.square().sum((-2, -1)) + 2 * roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _averaged(costs: Tensor, values: Tensor) -> Tensor:
    """The posterior's geometric mean of the values, which run along the first axis of the costs."""
    chances = (-costs / 2).flatten().softmax(0).view(len(costs), -1).sum(1)
    return (chances @ values.log()).exp()


class _Terms(NamedTuple):
    """Of the regression's prior, at some points."""

    mean: Tensor
    places: Tensor  # The standardised features.
    slopes: Tensor
    changes: Tensor  # Linear terms that vanish with the slope.
    trends: Tensor  # Linear terms that need not.
    scatter: Tensor  # A variance, in proportion to which each point departs from all others.
    oddness: Tensor

    def smooth(self, other: "_Terms") -> Tensor:
        likeness = torch.exp(-_squared_distances(self.places, other.places) / (2 * _LENGTH**2))
        return self.changes @ other.changes.T + _NOVELTY**2 * self.slopes[:, None] * other.slopes * likeness

    def odd_scatter(self, gaps: Tensor) -> Tensor:
        """What the typical checks teach need not hold for an odd point, so its whole gap is in doubt."""
        return self.oddness * (self.slopes.square() + gaps.square() / 4)


class Calibration:
    """`typical_errors` are those at the typical checks, each estimated from the other checks."""

    def __init__(self, features: Tensor, is_typical: Tensor, variances: Tensor, crosstalk: Tensor) -> None:
        """`crosstalk` is the relative error of each exact variance."""
        self._like, self._typical_slope = features[is_typical], slopes(features[is_typical]).median()
        self._typical = standardised(self._like, self._like)
        among = _squared_distances(self._typical, self._typical).fill_diagonal_(torch.inf)
        self._usual_distance = _distances_to(among).quantile(0.9)
        self._checks = checks = self._terms(features)
        found, known = features[:, 0] - variances.log(), crosstalk.square() + _CHECK_ERROR**2
        gaps, odd = found - checks.mean, checks.odd_scatter(found.where(crosstalk < 1, 0.0))
        self._amplitude, self._scatter = self._likeliest(gaps, known + (_ODD_SCATTER / 2) ** 2 * odd)
        matrix = self._covariance(checks) + (self._scatter * checks.scatter + known).diag()
        self._odd_scatter = self._likeliest_odd_scatter(matrix, odd, gaps)
        self._root = torch.linalg.cholesky(matrix + (self._odd_scatter * odd).diag())
        inverse = torch.cholesky_inverse(self._root)
        self._weights, precisions = inverse @ gaps, inverse.diagonal()
        # If the checks miss by more than they should, so will other points. Noisy ones say little of that.
        own = (1 / precisions - known).clamp(min=0)
        shares = (own * precisions).square()
        self._excess = ((shares @ (self._weights.square() / precisions) + 1) / (shares.sum() + 1)).clamp(
            min=1
        )
        fitted = checks.slopes + checks.mean + self._covariance(checks) @ self._weights
        self._usual_sum = _HARD * fitted[is_typical].median()
        self.typical_errors = (self._excess * own[is_typical]).sqrt()

    def _terms(self, features: Tensor) -> _Terms:
        own, places, typical = slopes(features), standardised(features, self._like), self._typical_slope
        unit = typical * (own / (_SATURATION * typical)).tanh()
        changes = features[:, 1:4] * features.new_tensor(_GAP_SPREAD)
        mean = features[:, 1:4] @ features.new_tensor(_USUAL_GAP)
        distances = _distances_to(_squared_distances(places, self._typical)) / self._usual_distance
        oddness, alienness = (smooth_step((distances - low) / (high - low)) for low, high in (_ODD, _ALIEN))
        trends = torch.cat([torch.full_like(places[:, :1], 3.0), places], 1)
        trends = trends * (unit * (1 - _FADING * alienness))[:, None]
        return _Terms(mean, places, own, changes, trends, (own.square() + unit.square()) / 2, oddness)

    def _covariance(self, terms: _Terms) -> Tensor:
        return terms.smooth(self._checks) + self._amplitude * terms.trends @ self._checks.trends.T

    def _likeliest(self, gaps: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """The squares of the trends' amplitude and of the scatter."""
        checks = self._checks
        amplitudes, scatters = (gaps.new_tensor(grid).square() for grid in (_AMPLITUDES, _SCATTERS))
        bases = checks.smooth(checks) + known.diag() + scatters[:, None, None] * checks.scatter.diag()
        matrices = bases + amplitudes[:, None, None, None] * (checks.trends @ checks.trends.T)
        costs = _costs(matrices, gaps) + (scatters.log() / 2 - math.log(_SCATTER)).square()
        return _averaged(costs, amplitudes), _averaged(costs.T, scatters)

    def _likeliest_odd_scatter(self, matrix: Tensor, odd: Tensor, gaps: Tensor) -> Tensor:
        """Its prior is the narrower, since the odd checks are few and unlike each other."""
        scatters = gaps.new_tensor(_SCATTERS).square()
        costs = _costs(matrix + scatters[:, None, None] * odd.diag(), gaps)
        return _averaged(costs + 2 * (scatters.log() / 2 - math.log(_ODD_SCATTER)).square(), scatters)

    def __call__(self, features: Tensor) -> Estimates:
        terms = self._terms(features)
        cross = self._covariance(terms)
        gaps = terms.mean + cross @ self._weights
        prior = (_NOVELTY * terms.slopes).square() + terms.changes.square().sum(1)
        prior = prior + self._amplitude * terms.trends.square().sum(1)
        explained = torch.linalg.solve_triangular(self._root, cross.T, upper=False).square().sum(0)
        scatter = self._scatter * terms.scatter + self._odd_scatter * terms.odd_scatter(gaps)
        squares = self._excess * ((prior - explained).clamp(min=0) + scatter)
        hardness = (terms.slopes + gaps - self._usual_sum).clamp(min=0)
        return Estimates(features[:, 0] - gaps, (squares + 1e-12).sqrt(), terms.oddness, hardness)
