"""Calibrated variances at any points. One whose error is too wide climbs to a model of twice the sites."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..support._linalg import smooth_step
from ._calibration import Calibration, doubling_changes, slopes
from ._check_points import CheckPoints
from ._local_models import MOST_SITES, Border, Neighbourhoods, in_batches
from ._tree import SiteTree

# The error to fear from each sign of a heavy tail, when that sign is 1 in a point's first model.
_STEEPNESS_RISK, _CROWDING_RISK, _HARDNESS_RISK, _GAP_RISK = 0.045, 0.1, 0.7, 0.1
_STEEP = 0.3  # About the slope from which a model has not begun to settle.
_STEADY_SURPRISE, _LUMPY_SURPRISE = 0.25, 0.75  # Of the gain of a recent doubling.
_ANY_SHARE = 1 / 3  # Of its surprise, that even a point like the checks may suffer.
_STEADY_SHARE = 2 / 3  # Of an odd point's surprise, that counts in its error where gains are steady.
_CLIMB = 2.0, 2.6  # Errors, in tolerances, between which the next model takes over.
# A model of twice `MOST_SITES` is dear, so it serves only a point that would otherwise need a solve.
_LAST_CLIMB = 3.0, 3.5


class _Signs(NamedTuple):
    """For each point, what may make its error far larger than those of the checks."""

    oddness: Tensor  # It is unlike the checks.
    hardness: Tensor  # It is steeper and needs more correction than most of them.
    steepness: Tensor  # Its model has not settled.
    crowding: Tensor  # Few sites stand for many rows.
    gaps: Tensor  # The calibration's correction, in the variance's logarithm.


class Ladder:
    """`variances` are exact ones at the `checks`. Each size is calibrated when it is first needed."""

    def __init__(self, tree: SiteTree, checks: CheckPoints, variances: Tensor, crosstalk: Tensor) -> None:
        self.tree, self._checks, self._exact = tree, checks, (variances, crosstalk)
        self._calibrations: dict[int, Calibration] = {}

    @torch.inference_mode(False)
    @torch.no_grad()
    def calibration(self, size: int) -> Calibration:
        if size not in self._calibrations:
            points, left_out, is_typical = self._checks
            features = in_batches(self.tree, points, size, left_out, Neighbourhoods.features)
            self._calibrations[size] = Calibration(features, is_typical, *self._exact)
        return self._calibrations[size]

    def _surprise(self, features: Tensor) -> Tensor:
        """What further sites might gain unforeseen. After a lump, a quiet doubling is no sign of settling."""
        if not self.tree.gains_in_lumps:
            return _STEADY_SURPRISE * doubling_changes(features)
        last, earlier = features[:, 1], features[:, 2] - features[:, 1]
        return _LUMPY_SURPRISE * ((last.square() + earlier.square()) / 2 + 1e-8).sqrt()

    def _feared(self, size: int, errors: Tensor, signs: _Signs) -> Tensor:
        """Errors have heavy tails. While climbing is cheap, a point does so on any sign of one."""
        cheapness = self.tree.fewest_sites / size
        of_few_sites = (_STEEPNESS_RISK * signs.steepness + _CROWDING_RISK * signs.crowding) * cheapness
        risks = (of_few_sites + _HARDNESS_RISK * signs.hardness) * cheapness**0.5
        return (
            (errors * (1 + signs.oddness * cheapness)).hypot(risks).hypot(_GAP_RISK * cheapness * signs.gaps)
        )

    def _estimate(self, size: int, border: Border | None, near: Neighbourhoods) -> Tensor:
        """The variance's logarithm, its error, and the larger error that it is taken to have for climbing."""
        features = near.features()
        logarithms, errors, oddness, hardness = self.calibration(size)(features)
        # So few checks miss the rare point that gains more than its like. None speaks for an odd point.
        surprise, gaps = self._surprise(features), features[:, 0] - logarithms
        wary = (errors + oddness * surprise).hypot(_ANY_SHARE * surprise)
        # A climb mends most steady points, and costs far less than the solve that a wide error brings.
        errors = wary if self.tree.gains_in_lumps else errors.hypot(_STEADY_SHARE * oddness * surprise)
        steepness, crowding = (slopes(features) / _STEEP).tanh(), near.crowding(features[:, 0].exp())
        feared = self._feared(size, wary, _Signs(oddness, hardness, steepness, crowding, gaps))
        if border is not None:
            # The far rows add to a point's precision as its last doublings do, with a border as without.
            bordered = near.ladder(border)[0]
            before, after = (-(-doubling_changes(own)).expm1() for own in (features, bordered))
            logarithms = bordered[:, 0] - gaps.sign() * (gaps.abs().expm1() * (after / before)).log1p()
        return torch.stack([logarithms, errors, feared], 1)

    def __call__(
        self,
        points: Tensor,
        size: int,
        tolerance: float,
        left_out: Tensor | None = None,
        border: Border | None = None,
        has_last_climb: bool = False,
    ) -> Tensor:
        """As `_estimate`, from `size` sites up. With a `border`, the errors are still those without it."""
        table = in_batches(self.tree, points, size, left_out, partial(self._estimate, size, border))
        is_last = size == MOST_SITES
        errors, (low, high) = (table[:, 1], _LAST_CLIMB) if is_last else (table[:, 2], _CLIMB)
        shares = smooth_step((errors / tolerance - low) / (high - low))
        larger = 2 * size if is_last else min(2 * size, MOST_SITES)
        has_larger = size < MOST_SITES or (is_last and has_last_climb and larger < len(self.tree.places.rows))
        if has_larger and len(climbing := shares.nonzero()[:, 0]):
            own = None if left_out is None else left_out[climbing]
            finer = self(points[climbing], larger, tolerance, own, border, has_last_climb)
            table = table.index_put((climbing,), table[climbing].lerp(finer, shares[climbing, None]))
        return table
