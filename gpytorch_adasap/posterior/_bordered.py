"""The posterior after a few more training rows, as an exact update of the one before: its *parent*.

The new rows Z *border* the parent's matrix. With C the parent's covariance and N their noise, they add
C(x, Z) S⁻¹ (y − m(Z)) to the mean and take C(x, Z) S⁻¹ C(Z, x) from the covariance, where S = C(Z, Z) + N.
The parent's own error is the same for any Z, and so drops out of a comparison between them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..matrix._noise import Noise
from ..support._devices import workable
from ..support._linalg import relative_cholesky
from ..system._batch import by_key
from ..system._gradients import with_gradient
from ._batch import BatchPosterior
from ._bordered_covariance import BorderedCovariance
from ._cross_weights import cross_covariance
from ._posterior import SystemPosterior
from ._repeats import at_each_point

_COLUMNS_OF_A_PRODUCT = 16  # About as many as cost no more than evaluating the kernel.
_GRADIENT_SLACK = 10  # A gradient needs less accuracy than the value that a line search compares.


class NewRows(NamedTuple):
    """Rows that follow a parent's, in batches that broadcast with its own."""

    x: Tensor
    noise: Tensor
    targets: Tensor  # Less the prior mean.


class _Bundle(NamedTuple):
    """The new rows of several batch elements of one system, which share a product with test points."""

    part: SystemPosterior
    points: Tensor
    weights: Tensor


class BorderedPosterior:
    """Makes one solve for each of the parent's systems, with the new rows of all batch elements in it."""

    def __init__(self, parent: BatchPosterior, hyperparameters: Tensor, rows: NewRows) -> None:
        self._parent, self._hyperparameters = parent, hyperparameters
        systems, rows = parent.system_indices(), NewRows(*map(workable, rows))
        batch = torch.broadcast_shapes(systems.shape, rows.x.shape[:-2], rows.noise.shape[:-1])
        self._x, self._noise = rows.x.expand(*batch, -1, -1), rows.noise.double().expand(*batch, -1)
        self._elements = torch.arange(batch.numel(), device=systems.device).view(batch)
        self._bundles: list[_Bundle] = []
        self._bundle_of, self._slot_of = (torch.empty_like(self._elements) for _ in range(2))
        for number, part in enumerate(parent.parts):
            self._add_bundles(part, self._elements[systems.expand(batch) == number])
        covariance = parent.covariance(self._x).precise_entries(fine=True)
        self._root = relative_cholesky(Noise(self._noise).add_to(covariance.clone()))
        surprises = rows.targets - parent.mean_update(self._x, hyperparameters)
        self._whitened = torch.linalg.solve_triangular(self._root, surprises[..., None], upper=False)

    def _add_bundles(self, part: SystemPosterior, elements: Tensor) -> None:
        count, system = self._x.shape[-2], part.system
        points = part.embed(self._x.reshape(-1, *self._x.shape[-2:])[elements]).flatten(0, 1)
        weights, tolerance = part.exact.weights(points, "covariance", fine=True)
        if points.requires_grad:
            tolerance = min(_GRADIENT_SLACK * tolerance, system.options.tolerance)
            weights = with_gradient(system, cross_covariance(system, points), weights, tolerance)
        size, places = max(1, _COLUMNS_OF_A_PRODUCT // count), torch.arange(len(elements)).to(elements)
        self._bundle_of.view(-1)[elements] = len(self._bundles) + places // size
        self._slot_of.view(-1)[elements] = places % size
        pairs = zip(points.split(size * count), weights.split(size * count, dim=1), strict=True)
        self._bundles += [_Bundle(part, *pair) for pair in pairs]

    def _cross(self, x: Tensor) -> Tensor:
        """C(x, Z), of shape (*batch, t, new rows)."""

        def work(number: int, groups: Tensor, slots: Tensor) -> Tensor:
            part, added, weights = self._bundles[number]
            system, products = part.system, part.system.products()

            def covariance(points: Tensor, added: Tensor, weights: Tensor) -> Tensor:
                explained = products.multiply(system.coefficients, points, system.points, weights)
                return system.function.evaluate(system.coefficients, points, added) - explained

            table = at_each_point(covariance, part.embed(groups), added, weights)
            return table.unflatten(2, (-1, self._x.shape[-2]))[torch.arange(len(slots)).to(slots), :, slots]

        batch = torch.broadcast_shapes(x.shape[:-2], self._elements.shape)
        return by_key(
            self._bundle_of.expand(batch), work, x.expand(*batch, -1, -1), self._slot_of.expand(batch)
        )

    def at(self, x: Tensor) -> tuple[Tensor, BorderedCovariance]:
        """What the data adds to the prior mean, as float64 (*batch, t), and the lazy covariance."""
        identity = torch.eye(self._root.shape[-1]).to(self._root)
        inverse_root = torch.linalg.solve_triangular(self._root, identity, upper=False)
        loadings = self._cross(x) @ inverse_root.mT
        mean = self._parent.mean_update(x, self._hyperparameters) + (loadings @ self._whitened)[..., 0]
        systems, elements = (
            table[..., None, None] for table in (self._parent.system_indices(), self._elements)
        )
        tables = (x, systems, loadings, self._x, self._noise[..., None], inverse_root, elements)
        expanded = (table.expand(*mean.shape[:-1], -1, -1) for table in tables)
        return mean, BorderedCovariance(*expanded, posteriors=self._parent.parts)
