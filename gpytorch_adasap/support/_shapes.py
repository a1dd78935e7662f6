"""Batch shapes, at a cost that a single prediction does not feel."""

from collections.abc import Sequence

import torch


def broadcast(*shapes: Sequence[int]) -> torch.Size:
    """As `torch.broadcast_shapes`, which is slow even where all shapes are the same."""
    distinct = set(map(tuple, shapes)) - {()}
    return torch.broadcast_shapes(*distinct) if len(distinct) > 1 else torch.Size(*distinct)
