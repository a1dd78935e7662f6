"""The cost model that picks a term's box, grid, radius and precisions, for an error and a workload."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ...policy._precision import dtype_for_sum, sum_rounding
from ...policy._rates import RATES
from ..cpu.sparse._splines import ORDER
from ._cloud import Box, Cloud
from ._parts import BALL, RADII, SPACINGS, Parts, entry_errors
from ._profile import Profile

# By the number of axes: how much too large the predicted error is, since it assumes the worst direction.
_OVERESTIMATE = {1: 1.1, 2: 2.2, 3: 3.3}
_SET_UP = 3  # Setting up a grid costs as much as so many products with one column.
_PANEL = 16


class Workload(NamedTuple):
    columns: int
    products: float  # How many share the set-up.


class Plan(NamedTuple):
    cost: float  # Of one product, with its share of the set-up.
    box: Box
    parts: Parts
    spacing: float  # 0 if there is no grid.
    reach: float  # Beyond this, the kernel counts as zero.


def grid_shape(sides: ndarray, spacing: ndarray | float, reach: float) -> tuple[ndarray, ndarray]:
    """Along each axis: the nodes that points touch, and the furthest offset between nodes that matters."""
    nodes = np.floor(sides / spacing) + ORDER + 1
    return nodes, np.minimum(nodes - 1, np.ceil(reach / spacing) + 2 * ORDER)


def _reach(cloud: Cloud, profile: Profile, error: float) -> float:
    """The distance at which the entries that lie beyond it make up a small share of the error."""
    radii = np.linspace(0, profile.reach(1e-20), 200)
    beyond = np.diff(cloud.neighbours(radii)).clip(min=1) * profile.values(radii[:-1]) ** 2
    return float(radii[max(1, int((np.sqrt(beyond[::-1].cumsum()) > error / 4).sum()))])


def _near_cost(cloud: Cloud, radii: ndarray | float, columns: int) -> ndarray:
    """A panel of targets meets the sources within the radius of its whole box."""
    side = cloud.neighbours(radii) ** (1 / cloud.axes) + 1.1 * _PANEL ** (1 / cloud.axes)
    return len(cloud.targets.points) * (
        side**cloud.axes * (RATES.entry_cost(columns) + RATES.near_entry) + RATES.near_row
    )


def choose_plan(cloud: Cloud, profile: Profile, error: float, workload: Workload, room: int) -> Plan | None:
    """The cheapest plan for a term of scale 1, or None if float64 cannot reach the error."""
    axes, columns, reach = cloud.axes, workload.columns, _reach(cloud, profile, error)
    if error < 4 * sum_rounding(cloud.row_norm, torch.float64):
        return None
    points, dtype = (
        len(cloud.sources.points) + len(cloud.targets.points),
        dtype_for_sum(error, cloud.row_norm),
    )
    plans = [
        Plan(float(_near_cost(cloud, reach, columns)), cloud.boxes[0], Parts(profile, reach), 0.0, reach)
    ]
    squares, peaks = entry_errors(profile, axes)
    density = cloud.neighbours(2 * SPACINGS) / (BALL[axes] * 2**axes)
    is_accurate = (
        squares * density + peaks**2 * cloud.neighbours(SPACINGS / 4) <= (_OVERESTIMATE[axes] * error) ** 2
    )
    near = _near_cost(cloud, RADII[:, None] * SPACINGS, columns) * (RADII[:, None] > 0)
    effort = columns + _SET_UP / workload.products
    splines = points * (RATES.spline_point + RATES.spline_line * ORDER ** (axes - 1))
    for box in cloud.boxes:
        nodes, offsets = grid_shape(box.high - box.low, SPACINGS[:, None], reach)
        cells = (nodes + offsets).prod(1)
        grid = effort * RATES.grid_byte * dtype.itemsize * cells + columns * splines
        outliers = points * (
            2 * box.outliers * RATES.entry_cost(columns) + RATES.sorting_out * columns * bool(box.outliers)
        )
        costs = np.where(is_accurate & (8 * cells <= room), near + grid + outliers, np.inf)
        radius, spacing = (int(index) for index in np.unravel_index(costs.argmin(), costs.shape))
        parts = Parts.for_grid(profile, axes, radius, spacing)
        plans.append(Plan(float(costs.min()), box, parts, float(SPACINGS[spacing]), reach))
    return min(plans, key=lambda plan: plan.cost)
