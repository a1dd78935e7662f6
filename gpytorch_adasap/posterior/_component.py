"""The posterior of a *component*: a function with a kernel of its own, such as one part of an additive model.

For that kernel k, its mean is k(x, X)(K + D)⁻¹y, and its covariance k(x, x) − k(x, X)(K + D)⁻¹k(X, x).
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..kernels._function import KernelFunction, centre
from ..matrix._products import KernelProducts
from ..support._devices import widened
from ..support._guards import guarded
from ..system._batch import by_key
from ..system._kernel_operator import KernelOperator
from ._batch import BatchPosterior
from ._covariance import PosteriorCovariance
from ._cross_weights import COLUMNS
from ._exact import covariance_product
from ._posterior import SystemPosterior


class ComponentCovariance(PosteriorCovariance):
    """Exact, at a column of a solve for each point. `train` and `hyperparameters` are the component's."""

    has_paths = False

    def __init__(
        self,
        x: Tensor,
        system_indices: Tensor,
        train: Tensor,
        hyperparameters: Tensor,
        *,
        posteriors: tuple[SystemPosterior, ...],
        function: KernelFunction,
    ) -> None:
        super().__init__(x, system_indices, train, hyperparameters, posteriors=posteriors, function=function)
        self._function = function

    @guarded
    def _each_element(self, work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """Call `work(multiply, points, *tensors)`, where `multiply` is as `covariance_product`."""

        def one(key: int, x: Tensor, train: Tensor, hyperparameters: Tensor, *others: Tensor) -> Tensor:
            system, origin = self.posteriors[key].system, centre(train)
            if not system.requires_grad:
                train, hyperparameters = train.detach(), hyperparameters.detach()
            rows, coefficients = self._function.embed(train, hyperparameters[0], origin)
            products = KernelProducts(self._function, system.shards.on_this_rank(), torch.float64)
            multiply = partial(covariance_product, system, partial(products.multiply, coefficients), rows)
            return work(multiply, self._function.embed(x, hyperparameters[0], origin)[0], *others)

        def each(key: int, *groups: Tensor) -> Tensor:
            return torch.stack([one(key, *element) for element in zip(*groups, strict=True)])

        return by_key(self.system_indices[..., 0, 0].long(), each, self.x, *self._args[2:], *tensors)

    def _precise_variances(self) -> Tensor:
        def work(multiply: Callable[..., Tensor], points: Tensor) -> Tensor:
            return torch.cat([_entries(multiply, part).diagonal() for part in points.split(COLUMNS)])

        return self._each_element(work)

    def precise_entries(self, fine: bool) -> Tensor:
        entries = self._each_element(_entries)
        return (entries + entries.mT) / 2

    def _precise_product(self, rhs: Tensor) -> Tensor:
        return self._each_element(lambda multiply, points, vectors: multiply(points, vectors), rhs)


def _entries(multiply: Callable[..., Tensor], points: Tensor) -> Tensor:
    return multiply(points, torch.eye(len(points)).to(points))


def component_at(posterior: BatchPosterior, cross: KernelOperator) -> tuple[Tensor, ComponentCovariance]:
    """From its k(x, X): what the data adds to its prior mean, as float64 (*batch, t), and its covariance."""
    weights = posterior.by_element(posterior.mean_weights())[..., None]
    update = cross._with(*map(widened, cross._args))._matmul(weights)[..., 0]
    tables = (
        cross.x1,
        posterior.system_indices()[..., None, None],
        cross.x2,
        cross.hyperparameters[..., None, :],
    )
    expanded = (table.expand(*update.shape[:-1], -1, -1) for table in tables)
    return update, ComponentCovariance(*expanded, posteriors=posterior.parts, function=cross.function)
