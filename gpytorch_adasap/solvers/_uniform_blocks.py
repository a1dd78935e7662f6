"""Blocks of uniformly sampled rows, which SDD and the paper's ADASAP both use."""

import numpy as np
from numpy import ndarray


def uniform_blocks(rows: ndarray, size: int, rng: np.random.Generator) -> list[ndarray]:
    """One pass of independent uniform blocks, as in the paper."""
    return [rng.choice(rows, size, replace=False, shuffle=False) for _ in range(round(len(rows) / size))]
