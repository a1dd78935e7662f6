"""All the sites of a matrix, and the search for those of a point."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..kernels._derivatives import DerivativeKernel
from ..matrix._few_targets import FewTargets
from ..matrix._matrix import KernelMatrix
from ..matrix._products import KernelProducts
from ._levels import ENDLESS, Level, Places, in_lanes, levels_of
from ._survey import Survey
from ._views import Sites, views_for

if TYPE_CHECKING:
    from ..backends.cpu.sparse._site_search import SiteIndex

_FEWEST_SITES = 128  # Of a point's first model, and more with several views or with derivatives.


def _table(down: list[Level], name: str, missing: float) -> ndarray:
    """A field of the nodes below the root, as (parents, ..., lanes)."""
    parts = [in_lanes(getattr(below, name), above.firsts, missing) for above, below in pairwise(down)]
    return np.ascontiguousarray(np.concatenate(parts))


def _index(matrix: KernelMatrix, down: list[Level], rows: ndarray, is_missing: ndarray) -> "SiteIndex":
    """With the nodes' sizes in place of their closeness, which each view works out for itself."""
    from ..backends.cpu.sparse._site_search import SiteIndex  # Importing numba takes a noticeable time.

    points = np.ascontiguousarray(matrix.site_geometry[rows].transpose(0, 2, 1))
    np.copyto(points, np.inf, where=is_missing[:, None])
    sizes = np.concatenate([np.full(1, ENDLESS), *(level.sizes for level in down[1:-1])])
    ends = pairwise(np.cumsum([len(level.rows) for level in down[:-1]]))
    children = [in_lanes(np.arange(*own), above.firsts, 0) for own, above in zip(ends, down, strict=False)]
    boxes = _table(down[:-1], "lows", np.inf), _table(down[:-1], "highs", -np.inf)
    return SiteIndex(sizes, np.concatenate(children), points, *boxes)


class SiteTree:
    """The `views` take `turns` to name a point's sites."""

    def __init__(self, matrix: KernelMatrix, places: Places, surveyed: int) -> None:
        """At most so many rows are `surveyed`."""
        self.survey, self.surveyed = Survey(matrix, places, surveyed), surveyed
        self.matrix, self.places, down = matrix, places, list(levels_of(matrix, places))[::-1]
        rows, precisions = _table(down, "rows", 0), _table(down, "precisions", 0.0)
        index = _index(matrix, down, rows, precisions == 0)
        tables = rows, precisions, index.closeness.repeat(rows.shape[1]), _table(down, "sizes", 0.0)
        self.sites = Sites(*(torch.from_numpy(own).flatten().to(matrix.points.device) for own in tables))
        self.surveyed_spans = self.survey.positions(_table(down, "spans", 0)).mT.flatten(0, 1)
        turns, self._ruler = views_for(matrix, self.sites, index)
        self.views = list(dict.fromkeys(turns))
        self.turns = [self.views.index(view) for view in turns]
        rows_of_a_place = matrix.function.tasks if isinstance(matrix.function, DerivativeKernel) else 1
        self.fewest_sites = _FEWEST_SITES * min(2, len(turns)) * min(4, rows_of_a_place)
        # Sums, products and derivatives let a single far row tell much, and the survey may well lack it.
        self.gains_in_lumps = len(turns) > 1 or rows_of_a_place > 1
        self._levels = [(level.rows, level.precisions) for level in down]
        self._leaves = down[-2].firsts, down[-2].sizes
        self._summed: dict[int, tuple[FewTargets, Tensor]] = {}

    def nearest(self, points: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
        """Each point's sites from so many rounds of turns, and whether each is named for the first time."""
        if len(self.views) == 1:
            only = torch.from_numpy(self.views[0].nearest(points.detach(), rounds)).to(points.device).long()
            return only, torch.ones_like(only, dtype=torch.bool)
        namers = np.tile(self.turns, rounds)
        sites, is_new = (np.empty((len(points), len(namers)), dtype) for dtype in (np.int64, bool))
        for number, view in enumerate(self.views):
            sites[:, namers == number] = view.nearest(points.detach(), int((namers == number).sum()))
        named, order = np.divmod(np.sort(sites * len(namers) + np.arange(len(namers))), len(namers))
        np.put_along_axis(is_new, order, np.diff(named, prepend=-1) > 0, 1)
        return torch.from_numpy(sites).to(points.device), torch.from_numpy(is_new).to(points.device)

    @torch.no_grad()
    def distances(self, points: Tensor, others: Tensor) -> Tensor:
        """From each point to its own row of `others`, such that far ones are weakly correlated."""
        if self._ruler is not None:
            return self._ruler.distances(points, others)
        return self.matrix.function.geometry(others - points[:, None]).norm(dim=2)

    def spacings(self) -> Tensor:
        """For each row, the size of its smallest node."""
        firsts, sizes = self._leaves
        of_places = sizes.repeat(np.diff(firsts, append=len(self.places.rows)))
        return torch.from_numpy(of_places[self.places.of_rows]).to(self.matrix.points.device)

    def level(self, most: int) -> tuple[Tensor, Tensor]:
        """The points and precisions of the finest level that has at `most` so many sites."""
        own = next(level for level in reversed(self._levels) if len(level[0]) <= most)
        rows, precisions = (torch.from_numpy(values).to(self.matrix.points.device) for values in own)
        return self.matrix.points[rows], precisions

    def density(self, points: Tensor, most: int) -> Tensor:
        """The kernel's sum over that level's precisions, at each point."""
        matrix = self.matrix
        if most not in self._summed:
            with torch.inference_mode(False):
                sources, precisions = self.level(most)
                self._summed[most] = FewTargets(matrix, sources, torch.float64), precisions[:, None]
        few, precisions = self._summed[most]
        dtype = (
            torch.float32 if matrix.may_estimate_in_float32 and not points.requires_grad else torch.float64
        )
        products = KernelProducts(matrix.function, matrix.shards.on_this_rank(), dtype, few=few)
        return products.multiply(matrix.coefficients, points, few.sources, precisions)[:, 0]
