"""The subsets on which a fit takes its early steps, and how their maxima drift as they grow.

With few inputs, a thinned subset cannot see the short lengthscales that all rows would show. It is then made
of many patches of near rows. With more inputs, thinning changes the spacing little, and is more typical.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..backends._kdtree import KdTree
from ..support._rows import rows_of_inputs, spread_rows
from ..system._system import System

_GROWTH = 4
_LEAST_ROWS, _ROWS_A_PARAMETER = 250, 5
_FEW_INPUTS = 4
_HALVED_FROM = 6000  # Rows. With fewer, a step on half of them costs too large a share of one on all.
_FURTHEST = 0.7  # That an extrapolation moves a logarithm.


def has_few_inputs(system: System) -> bool:
    return system.function.num_inputs <= _FEW_INPUTS


def subset_sizes(size: int, parameters: int, is_thinned: bool) -> list[int]:
    """In ascending order, and without `size` itself."""
    sizes = [size // 2] if is_thinned and size >= _HALVED_FROM else []
    while (size := size // _GROWTH) >= max(_LEAST_ROWS, _ROWS_A_PARAMETER * parameters):
        sizes.insert(0, size)
    return sizes


def _rows_of(inputs: ndarray, tasks: int) -> Tensor:
    return torch.from_numpy(rows_of_inputs(np.sort(inputs), tasks))


def thinned(size: int, count: int, tasks: int) -> Tensor:
    """Random rows, which include those of any smaller `count`. An input keeps all its `tasks`."""
    return _rows_of(np.random.default_rng(0).permutation(size // tasks)[: -(-count // tasks)], tasks)


def patches(system: System, count: int, tasks: int) -> Tensor:
    """The same for patches of the system's rows, from all over."""
    points, count = system.function.geometry(system.points.detach()[::tasks]), -(-count // tasks)
    patch = round(2 * count**0.5)
    order = KdTree.build(points.cpu().numpy(), patch).order
    chosen = spread_rows(-(-len(points) // patch), -(-count // patch))
    places = (chosen[:, None] * patch + np.arange(patch)).flatten()[:count]
    return system.shards.broadcast(_rows_of(order[places[places < len(points)]], tasks))


def extrapolated(maxima: list[tuple[int, Tensor]], information: Tensor, size: int) -> Tensor:
    """A guess at the maximum for `size` rows, from those of smaller sizes.

    It goes on with their last drift, as far as the drift before would have foretold that one.
    """
    if len(maxima) < 3:
        return maxima[-1][1]
    (small, first), (middle, second), (large, third) = maxima[-3:]
    before, last = (second - first) / math.log(middle / small), (third - second) / math.log(large / middle)
    norms = math.sqrt(max(float(before @ information @ before) * float(last @ information @ last), 1e-300))
    step = last * math.log(size / large) * max(0.0, float(before @ information @ last) / norms)
    return third + step * (_FURTHEST / max(_FURTHEST, float((step / third.abs().clamp(min=1)).abs().max())))
