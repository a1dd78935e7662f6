"""Points as the compiled loops read them: in panels of shape (features, lanes)."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ._jit import compiled
from ._simd import VECTOR_BYTES


class Panels(NamedTuple):
    values: Tensor  # (panels, features, lanes)
    boxes: ndarray  # The lowest and highest corner of each panel's bounding box.
    extent: ndarray  # The bounding box of all points.

    @property
    def with_rest(self) -> bool:
        return self.values.shape[1] > self.extent.shape[1]


def pack(points: Tensor, dtype: torch.dtype, with_rest: bool = False) -> Panels:
    """Lay points out in panels. `with_rest` adds the digits that `dtype` drops, for a loop to recentre."""
    width = VECTOR_BYTES // dtype.itemsize
    count, features = -(-len(points) // width), points.shape[1]
    values = torch.empty(count, features * (1 + with_rest), width, dtype=dtype, device="cpu")
    boxes = np.empty((count, 2, features), values.numpy().dtype)
    extent = np.empty((2, features))
    _fill(points.detach().double().contiguous().numpy(), values.numpy(), boxes, extent)
    return Panels(values, boxes, extent)


@compiled()
def _fill(points: ndarray, panels: ndarray, boxes: ndarray, extent: ndarray) -> None:
    """Fill the panels, padded with the last point, their bounding boxes, and the box of them all.

    If a panel has twice the features of the points, the second half gets what rounding took from the first.
    """
    extent[0], extent[1] = np.inf, -np.inf
    (count, features), width = points.shape, panels.shape[2]
    for panel in range(panels.shape[0]):
        for feature in range(features):
            low, high = np.inf, -np.inf
            for lane in range(width):
                value = points[min(panel * width + lane, count - 1), feature]
                panels[panel, feature, lane] = value
                if panels.shape[1] > features:
                    panels[panel, features + feature, lane] = value - panels[panel, feature, lane]
                low, high = min(low, value), max(high, value)
            boxes[panel, 0, feature], boxes[panel, 1, feature] = low, high
            extent[0, feature], extent[1, feature] = (
                min(extent[0, feature], low),
                max(extent[1, feature], high),
            )
