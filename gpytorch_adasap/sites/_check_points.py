"""Picks the points at which estimated variances are checked: typical ones, and those least like them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._calibration import slopes, standardised
from ._local_models import Neighbourhoods, in_batches
from ._tree import SiteTree

_TYPICAL_SHARE = 2 / 3
_CANDIDATES = 48  # Of each kind of odd point.


class CheckPoints(NamedTuple):
    """In order of importance."""

    points: Tensor
    left_out: Tensor  # The training row that each is and goes without, or else -1.
    is_typical: Tensor


def _odd_candidates(tree: SiteTree, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Rows from regions of every density and noise, points in holes, and points beyond the data."""
    matrix, count = tree.matrix, _CANDIDATES
    points, device = matrix.points, matrix.points.device

    def rows(*shape: int) -> Tensor:
        return torch.from_numpy(rng.integers(matrix.size, size=shape)).to(device)

    def spanning(values: Tensor) -> Tensor:
        """Rows whose values are spread evenly over the whole range, however few rows have them."""
        values, order = values.sort(stable=True)  # Ties are many, and each device breaks them its own way.
        steps = torch.linspace(0, 1, count // 2, dtype=values.dtype, device=device)
        return order[torch.searchsorted(values, values[0].lerp(values[-1], steps)).clamp(max=len(values) - 1)]

    shares = torch.from_numpy(rng.random((3, count, points.shape[1]))).to(device)
    rare = torch.cat([spanning(tree.spacings().log()), spanning(matrix.precisions().log())])
    free = [
        points[rows(count)].lerp(points[rows(count)], shares[0, :, :1]),
        points.amin(0).lerp(points.amax(0), shares[1]),
        points[rare].lerp(points[rows(count)], shares[2, :, :1] ** 4 / 4),
    ]
    return torch.cat([points[rare], *free]), torch.cat([rare, rare.new_full((3 * count,), -1)])


def pick_check_points(tree: SiteTree, count: int, seed: int) -> CheckPoints:
    """A training row that is left out is as typical as a held-out test point."""
    rng, matrix, typical = np.random.default_rng([seed, 7]), tree.matrix, round(_TYPICAL_SHARE * count)
    rows = torch.from_numpy(rng.choice(matrix.size, typical, replace=False)).to(matrix.points.device)
    odd, odd_rows = _odd_candidates(tree, rng)
    points, left_out = torch.cat([matrix.points[rows], odd]), torch.cat([rows, odd_rows])
    features = in_batches(tree, points, tree.fewest_sites, left_out, Neighbourhoods.features)
    places = standardised(features, features)
    distances = (places[:, None] - places).square().sum(2).sqrt().cpu().numpy()
    # A model that has settled needs no check, however odd its point is.
    own = slopes(features)
    needs, chosen = (own / (own + own.quantile(0.75))).cpu().numpy(), list(range(typical))
    while len(chosen) < count:
        chosen.append(int((needs * distances[chosen].min(0)).argmax()))
    # Any first few have both kinds.
    ranks = np.append(np.linspace(0, 1, typical), np.linspace(0, 1, count - typical))
    order = torch.from_numpy(np.array(chosen)[ranks.argsort(kind="stable")]).to(points.device)
    return CheckPoints(points[order], left_out[order], order < typical)
