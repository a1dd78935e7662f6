"""A fixed sample of all the rows, which shows what a local model has missed.

A best prediction's error is independent of every row. That of a local model is not, wherever far rows matter.
So the part of its variance that the sample explains is direct evidence of their worth.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from ..matrix._matrix import KernelMatrix
from ..support._autograd import recomputed
from ..support._linalg import cholesky
from ._levels import Places

_FEWEST_PLACES = 5  # That each row of the sample stands for.
_LEAST_NOISE = 1e-11  # Of the kernel's scale. With less, the factor would magnify rounding.
_STRIP = 64  # Rows of the sample whose entries are read together, from a CPU's cache.


def _sample(places: Places, count: int) -> tuple[ndarray, ndarray]:
    """One of each run of neighbouring places, drawn by precision, and the precision of the whole run."""
    bounds = np.arange(count + 1) * len(places.rows) // count
    keys = places.precisions / np.random.default_rng(0).exponential(size=len(places.rows))
    picks = [start + keys[start:stop].argmax() for start, stop in pairwise(bounds)]
    return np.array(picks), np.add.reduceat(places.precisions, bounds[:-1])


def _is_compiled(weights: Tensor) -> bool:
    return weights.is_cpu and not weights.requires_grad


def _weighted_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    if not _is_compiled(weights):
        # Torch 2.4 fails if only the weights need a gradient. Nobody asks for the table's, so it is not made.
        table = table.to(weights.dtype).detach().requires_grad_(weights.requires_grad)
        return embedding_bag(rows, table, per_sample_weights=weights, mode="sum")
    from ..backends.cpu.sparse._weighted_rows import weighted_rows  # Importing numba takes a noticeable time.

    return torch.from_numpy(weighted_rows(table.numpy(), rows.numpy(), weights.numpy()))


def _running_sums(steps: Tensor) -> Tensor:
    if steps.is_cpu:
        return steps.cumsum(1)
    # Older releases of torch refuse cumsum on a GPU, if asked for deterministic algorithms.
    return steps @ steps.new_ones(steps.shape[1], steps.shape[1]).triu()


class Predictions(NamedTuple):
    """Each is a weighted sum over sites. A site spreads its weight over its node's rows, by precision."""

    rows: Tensor  # Of the sites.
    weights: Tensor
    precisions: Tensor  # Of each whole node.
    spans: Tensor  # The `Survey.positions` at which each node starts and stops.


class Survey:
    def __init__(self, matrix: KernelMatrix, places: Places, most: int) -> None:
        self._matrix, self._places, device = matrix, places, matrix.points.device
        self._picks, precisions = _sample(places, min(most, len(places.rows) // _FEWEST_PLACES))
        self._points = matrix.points[places.rows[self._picks]]
        block = self._entries(self._points, self._points)
        block.diagonal().add_(torch.from_numpy(1 / precisions + _LEAST_NOISE * matrix.scale).to(device))
        self._root = cholesky(block, matrix.scale)
        self._dtype, self._parts = matrix.dtype_for("stored entries"), self._points.split(_STRIP)
        self._quick = self._dtype if matrix.may_estimate_in_float32 else torch.float64  # Of its arithmetic.
        # A lone strip is made as quickly as it is read.
        fits = self._dtype.itemsize * matrix.size * len(block) <= matrix.shards.room_for(
            "survey entries", device
        )
        is_kept = fits and len(self._parts) > 1
        self._kept = [self._strip(matrix.points, part) for part in self._parts] if is_kept else None

    def positions(self, places: ndarray) -> Tensor:
        """How many of the sample's rows come before each place."""
        return torch.from_numpy(self._picks.searchsorted(places).astype(np.int32)).to(self._points.device)

    def _entries(self, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        matrix, device = self._matrix, self._matrix.shards.main_device
        if a.requires_grad:
            return matrix.function.evaluate(matrix.coefficients, a, b)
        return matrix.backend_on(device).block(a.to(device), b.to(device), dtype).to(a.device).contiguous()

    def _strip(self, sites: Tensor, part: Tensor) -> Tensor:
        return self._entries(sites, part, self._quick).to(self._dtype)

    def _predicted(self, rows: Tensor, weights: Tensor) -> Tensor:
        """The covariance of each prediction with the sample."""
        distinct: Tensor | slice = slice(None)
        if not (self._kept and _is_compiled(weights)):  # Only the rows in use are then made, or widened.
            distinct, rows = rows.unique(return_inverse=True)
        sites = self._matrix.points[distinct]

        def with_part(number: int, own: Tensor) -> Tensor:
            strip = self._kept[number][distinct] if self._kept else self._strip(sites, self._parts[number])
            return _weighted_rows(strip, rows, own)

        return torch.cat(
            [recomputed(partial(with_part, part), weights) for part in range(len(self._parts))], 1
        )

    def _whitened(self, covariances: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root.to(covariances.dtype), covariances.T, upper=False).T

    def _shared_noise(self, predictions: Predictions) -> Tensor:
        """Each prediction's covariance with the noise of the sample's rows, some of which it has used."""
        _, weights, precisions, spans = predictions
        shared, (starts, stops) = weights / precisions.clamp(min=1e-100), spans.long().unbind(2)
        steps = shared.new_zeros(len(shared), len(self._picks) + 1)
        return _running_sums(steps.scatter_add(1, starts, shared).scatter_add(1, stops, -shared))[:, :-1]

    def explained(self, points: Tensor, predictions: Predictions, left_out: Tensor | None) -> Tensor:
        """Of the variance of each prediction's error. It is zero for a model that has every row."""
        rows, weights, *_ = predictions
        dtype = torch.float64 if weights.requires_grad or weights.is_cpu else self._quick
        covariances = self._entries(points, self._points, dtype) - self._predicted(rows, weights.to(dtype))
        whitened = self._whitened(covariances - self._shared_noise(predictions).to(dtype))
        if left_out is not None:
            # A row that is left out must leave the sample too.
            given = left_out.cpu().numpy()
            is_own = (self._places.of_rows[given, None] == self._picks) & (given >= 0)[:, None]
            lost = normalize(
                self._whitened(torch.from_numpy(is_own).to(whitened)), dim=1, eps=torch.finfo(dtype).tiny
            )
            whitened = whitened - lost * (lost * whitened).sum(1, keepdim=True)
        return whitened.square().sum(1).double()
