"""What `draw_matheron_paths` returns inside the context."""

from collections.abc import Callable

import torch
from botorch.models.transforms.input import InputTransform
from botorch.sampling.pathwise import MatheronPath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from botorch.utils.transforms import is_ensemble
from gpytorch.models import ExactGP
from torch import Tensor

from ..context._dense_warnings import warn_of_stock
from ..hooks._routing import predicting_scope, strategy_for, training_size
from ..hooks._strategy import PredictionStrategy
from ..posterior._paths import Paths
from ..posterior._repeats import at_each_point
from ..support._active import suspended
from ..support._checks import Unsupported
from ..support._copying import frozen_copy
from ..support._devices import narrowed, widened, workable
from ..support._guards import guarded
from ..system._batch import by_key, pick_columns


class _Draws:
    """Fixed posterior paths, independent across the model's batch.

    As with BoTorch's own paths, x broadcasts against sample_shape × the model's batch shape.
    """

    @guarded
    def __init__(self, model: ExactGP, strategy: PredictionStrategy, sample_shape: torch.Size) -> None:
        self._model, self._strategy, self._sample_shape = model, strategy, torch.Size(sample_shape)
        strategy.problem.at(model, [x[..., :2, :] for x in model.train_inputs], strategy.scope)
        posterior = strategy.posterior
        seed = posterior.parts[0].system.shards.from_first_rank(strategy.scope.fresh_seed())
        self._system_indices = posterior.system_indices().expand(posterior.batch_shape).flatten().tolist()
        self._paths = [
            posterior.parts[index].paths(self._sample_shape.numel(), (seed, element + 1), keep=False)
            for element, index in enumerate(self._system_indices)
        ]
        posterior.mean_weights()

    @guarded
    def __call__(self, x: Tensor, prior: bool, update: bool) -> Tensor:
        """The prior's part of the paths, the update's, or their sum."""
        strategy = self._strategy
        try:
            rows = strategy.problem.at(self._model, [x], strategy.scope)
        except Unsupported as reason:
            raise NotImplementedError(f"This model has no paths at these points, because {reason}.") from None
        total = widened(rows.x.new_zeros(()))
        if prior:
            total = total + workable(rows.mean) + self._chosen(rows.x, lambda paths: paths.prior).double()
        if update:
            mean_update = strategy.posterior.mean_update(rows.x, rows.hyperparameters)
            total = total + mean_update - self._chosen(rows.x, lambda paths: paths.update)
        return narrowed(total, rows.x, torch.promote_types(rows.x.dtype, rows.mean.dtype))

    def _chosen(self, x: Tensor, part: Callable[[Paths], Callable[[Tensor], Tensor]]) -> Tensor:
        """One part of the paths, with each batch of x evaluated on the path that it broadcasts against."""
        posterior, shape = self._strategy.posterior, self._sample_shape
        batch = torch.broadcast_shapes(x.shape[:-2], posterior.batch_shape)
        elements = torch.arange(len(self._paths), device=x.device).view(posterior.batch_shape).expand(batch)

        def work(element: int, groups: Tensor) -> Tensor:
            embedded = posterior.parts[self._system_indices[element]].embed(groups)
            return at_each_point(part(self._paths[element]), embedded)

        table = by_key(elements, work, x.expand(*batch, -1, -1))
        paths = torch.arange(shape.numel(), device=x.device).view((*shape, *[1] * len(posterior.batch_shape)))
        return pick_columns(table, paths)

    def __deepcopy__(self, memo: dict) -> "_Draws":
        return self


class _Part(SamplePath):
    """The prior paths or the update paths, which users of a `MatheronPath` may call on their own."""

    def __init__(self, draws: _Draws, input_transform: InputTransform | None, is_prior: bool) -> None:
        super().__init__()
        self.draws, self.is_prior = draws, is_prior
        self.input_transform, self.output_transform = input_transform, None

    def forward(self, x: Tensor, whole: bool = False, **kwargs: object) -> Tensor:
        return self.draws(x, prior=whole or self.is_prior, update=whole or not self.is_prior)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Ensembles keep BoTorch's own paths, so there is nothing to set."""


class PosteriorPaths(MatheronPath):
    """A `MatheronPath` whose update comes from our solver."""

    def __init__(self, model: ExactGP, strategy: PredictionStrategy, sample_shape: torch.Size) -> None:
        """`model` is a private copy, which keeps the paths fixed when the user's is refitted."""
        draws, transform = _Draws(model, strategy, sample_shape), get_input_transform(model)
        self._parts = [_Part(draws, transform, is_prior) for is_prior in (True, False)]
        super().__init__(*self._parts, output_transform=get_output_transform(model))

    def forward(self, x: Tensor, **kwargs: object) -> Tensor:
        if list(self.values()) == self._parts:  # Together, they share one `forward` and round once.
            return self._parts[0](x, whole=True)
        return super().forward(x, **kwargs)


def _draw_paths(
    original: Callable, model: ExactGP, *, sample_shape: torch.Size, **methods: object
) -> MatheronPath:
    """Stock `draw_matheron_paths` factorises the training matrix, and holds features for all its rows."""
    if model.train_inputs and (scope := predicting_scope(model)) is not None:
        stock = methods == {"prior_sampler": draw_kernel_feature_paths, "update_strategy": gaussian_update}
        try:
            if not stock or is_ensemble(model):
                raise Unsupported("its paths are an ensemble's, or use a method of their own")
            private = frozen_copy(model, "it").eval().requires_grad_(False)
            # A model in training mode has no solves to share, and stays in that mode.
            if (strategy := strategy_for(private if model.training else model, {})) is not None:
                return PosteriorPaths(private, strategy, sample_shape)
        except Unsupported as reason:
            warn_of_stock(scope, training_size(model), reason)
    with suspended():
        return original(model, sample_shape=sample_shape, **methods)
