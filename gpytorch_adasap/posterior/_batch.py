"""The posterior of a whole batch: each batch element is served by the posterior of one distinct system."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..context._scope import Scope
from ..kernels._function import KernelFunction
from ..support._devices import widened, workable
from ..support._shapes import broadcast
from ..system._batch import build_systems, by_key, indices, map_columns, pick_columns
from ..system._gradients import with_gradient
from ._covariance import PosteriorCovariance
from ._posterior import SystemPosterior
from ._repeats import at_each_point
from ._solved import Solved


class TrainingData(NamedTuple):
    """A model's training rows as plain tensors, with a row for each task of each input."""

    function: KernelFunction
    x: Tensor
    hyperparameters: Tensor
    noise: Tensor
    targets: Tensor  # Less the prior mean. Their batch may be larger than the matrix's.
    # Of the targets or the prior mean, whichever is larger. Rounding is relative to these.
    magnitudes: Tensor


class BatchPosterior:
    """Batch elements that differ only in their targets share a system, and are columns of one solve."""

    def __init__(
        self,
        data: TrainingData,
        scope: Scope,
        earlier: Sequence[Solved | None],
        attached: bool,
        twin: "BatchPosterior | None" = None,
        loaded: list[Solved] | None = None,
    ) -> None:
        """`earlier` solves may warm-start ours. Those of a `twin`, or `loaded` ones, are of the same data.

        If `attached`, results have gradients in all of the data.
        """
        with torch.inference_mode(False), torch.set_grad_enabled(attached):
            data = TrainingData(data.function, *map(workable, data[1:]))
            self.data, self._attached, x, hyperparameters = data, attached, data.x, data.hyperparameters
            self._shape, systems = build_systems(data.function, x, hyperparameters, data.noise, scope, True)
            places = list(indices(self._shape))
            solves = loaded or [
                Solved(x[i].detach(), hyperparameters[i].detach(), data.noise[i].detach()) for i in places
            ]
            if twin is not None and twin._shape == self._shape:
                twin.mean_weights()
                solves = twin.solves()
            self.parts = tuple(
                SystemPosterior(
                    system, hyperparameters[index], solves[number], earlier[number % len(earlier)]
                )
                for number, (index, system) in enumerate(zip(places, systems, strict=True))
            )
        self.batch_shape = broadcast(x.shape[:-2], data.targets.shape[:-1])

    def under(self, scope: Scope) -> "BatchPosterior":
        other = copy.copy(self)
        other.parts = tuple(part.under(scope) for part in self.parts)
        return other

    def solves(self) -> list[Solved]:
        return [part.solved for part in self.parts]

    def of_each_system(self, table: Tensor) -> list[Tensor]:
        """From a table of (*batch, rows, columns), the part of each system's first batch element."""
        whole, padding = table.expand(*self.batch_shape, -1, -1), len(self.batch_shape) - len(self._shape)
        return [whole[(0,) * padding + index] for index in indices(self._shape)]

    def system_indices(self) -> Tensor:
        """For each batch element, the index of its system, in a shape that broadcasts."""
        return torch.arange(math.prod(self._shape), device=self.data.x.device).view(self._shape)

    def mean_weights(self, with_variances: bool = False) -> list[Tensor]:
        """For each system, a column for each batch element that it serves."""
        means, weights = [part.solved.mean for part in self.parts], []
        if all(means) and not self._attached:
            return [mean.weights for mean in means if mean]

        def work(number: int, targets: Tensor, magnitudes: Tensor) -> Tensor:
            part = self.parts[number]
            solved = part.mean(targets, magnitudes, with_variances).weights
            weights.append(with_gradient(part.system, targets, solved) if self._attached else solved)
            return targets

        tensors = (self.data.targets, self.data.magnitudes)
        map_columns(self._shape, work, *(t.expand(*self.batch_shape, -1)[..., None] for t in tensors))
        return weights

    def mean_update(self, x: Tensor, hyperparameters: Tensor, with_variances: bool = False) -> Tensor:
        """What the data adds to the prior mean, K(x, X) (K + D)⁻¹ (y − m(X)), as float64 (*batch, t)."""
        weights, batch = self.mean_weights(with_variances), broadcast(x.shape[:-2], self._shape)

        def work(number: int, points: Tensor, own: Tensor) -> Tensor:
            part = self.parts[number]
            system, multiply, train = part.system, part.mean_products.multiply, part.system.points
            # The weights go with their own hyperparameters. A loaded model may round its own differently.
            values = widened(part.hyperparameters.detach()) + (own[0] - own[0].detach())
            test, coefficients = system.function.embed(points.flatten(0, 1), values, system.origin)
            # As in stock code, the hyperparameters' gradient passes through the cross-covariance alone.
            if own.requires_grad and not self._attached:
                train = system.function.embed(part.solved.x, values, system.origin)[0]

            def product(test: Tensor, coefficients: Tensor, train: Tensor, weights: Tensor) -> Tensor:
                return multiply(coefficients, test, train, weights)

            groups = test.unflatten(0, points.shape[:2])
            return at_each_point(product, groups, coefficients, train, weights[number])

        system_indices = self.system_indices().expand(batch)
        table = by_key(system_indices, work, x.expand(*batch, -1, -1), hyperparameters.expand(*batch, -1))
        # Each batch element of the model reads its own column among those of its system.
        padded = (1,) * (len(self.batch_shape) - len(self._shape)) + self._shape
        spanned = [size if own == 1 else 1 for size, own in zip(self.batch_shape, padded, strict=True)]
        return pick_columns(table, torch.arange(math.prod(spanned), device=x.device).view(spanned))

    def check_narrowing(self) -> None:
        def work(number: int, magnitudes: Tensor) -> Tensor:
            self.parts[number].check_narrowing(magnitudes)
            return magnitudes

        map_columns(self._shape, work, self.data.magnitudes.expand(*self.batch_shape, -1)[..., None])

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """At each training row, given the others: the mean's update and noisy variance, as (*batch, n)."""
        self.mean_weights()
        updates, variances = zip(*(part.leave_one_out() for part in self.parts), strict=True)
        update = self.by_element(updates)
        return update, torch.stack(variances).view(*self._shape, -1).expand_as(update)

    def by_element(self, columns: Sequence[Tensor]) -> Tensor:
        """From each system's column for each batch element that it serves, to a table of (*batch, n)."""
        like = self.data.targets.expand(*self.batch_shape, -1)[..., None]
        return map_columns(self._shape, lambda number, _: columns[number], like)[..., 0]

    def covariance(self, x: Tensor) -> PosteriorCovariance:
        """The lazy covariance at inputs that have the full batch shape."""
        system_indices = self.system_indices().expand(x.shape[:-2])[..., None, None]
        return PosteriorCovariance(x, system_indices, posteriors=self.parts)
