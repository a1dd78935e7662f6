"""What `draw_matheron_paths` returns inside the context."""

import copy
from typing import Any

import torch
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from torch import Tensor

from ..posterior._covariance import by_key
from ..posterior._strategy import Strategy


class PosteriorPaths(SamplePath):
    """As with BoTorch's own, x broadcasts against sample_shape × the model's batch shape."""

    def __init__(self, model: Any, strategy: Strategy, sample_shape: torch.Size) -> None:
        super().__init__()
        # A private copy keeps the paths fixed when the model is refitted. A list hides it from `parameters`.
        data = {id(tensor): tensor for tensor in (*model.train_inputs, model.train_targets)}
        self._model = [copy.deepcopy(model, data).requires_grad_(False)]
        self.input_transform = get_input_transform(self._model[0])
        self.output_transform = get_output_transform(self._model[0])
        self._strategy, self._sample_shape = strategy, torch.Size(sample_shape)
        seed = strategy.members[0].system.team.leading(strategy.run._fresh_seed())
        self._owners = strategy.owners().expand(strategy.batch_shape).flatten().tolist()
        self._paths = [
            strategy.members[owner].paths(self._sample_shape.numel(), (seed, element + 1), keep=False)
            for element, owner in enumerate(self._owners)
        ]
        strategy.mean_weights()

    def forward(self, x: Tensor, **kwargs: Any) -> Tensor:
        strategy, shape = self._strategy, self._sample_shape
        mean, points, _ = strategy.mean(self._model[0], [x], {})
        batch = mean.shape[:-1]
        elements = torch.arange(len(self._paths), device=x.device).view(strategy.batch_shape).expand(batch)

        def work(element: int, groups: Tensor) -> Tensor:
            embedded = strategy.members[self._owners[element]].embed(groups.flatten(0, 1))
            return self._paths[element](embedded).unflatten(0, groups.shape[:2])

        table = by_key(elements, work, points.expand(*batch, -1, -1))
        chosen = torch.arange(shape.numel(), device=x.device).view((*shape, *[1] * len(strategy.batch_shape)))
        full = torch.broadcast_shapes(batch, chosen.shape)
        index = chosen[..., None, None].expand(*full, mean.shape[-1], 1)
        return mean + table.expand(*full, -1, -1).gather(-1, index).squeeze(-1).to(mean.dtype)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Ensembles keep BoTorch's own paths, so there is nothing to set."""

    def __deepcopy__(self, memo: dict) -> "PosteriorPaths":
        return self
