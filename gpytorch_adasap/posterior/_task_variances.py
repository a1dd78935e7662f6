"""Variances where every task is seen at every input: a weighted sum of those of independent tasks."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..matrix._noise import Noise
from ..matrix._tasks import IndependentTasks
from ..support._checks import Unsupported
from ._estimator import VarianceEstimator
from ._repeats import at_each_point


class TaskVariances:
    """A `VarianceEstimator`, from one for each independent task."""

    def __init__(self, tasks: IndependentTasks, estimators: Sequence[VarianceEstimator]) -> None:
        self._tasks, self._estimators = tasks, estimators

    def _combined(self, points: Tensor, variances: Tensor) -> Tensor:
        shares = (points[:, self._tasks.weights] @ self._tasks.directions).square()
        return (shares * variances).sum(1).clamp(min=1e-150)

    def _of_each(self, fine: bool, places: Tensor) -> Tensor:
        return torch.stack([estimator(places, fine) for estimator in self._estimators], 1)

    def __call__(self, points: Tensor, fine: bool = False) -> Tensor:
        places = points[:, None, self._tasks.columns]
        return self._combined(points, at_each_point(partial(self._of_each, fine), places)[:, 0])

    def bordered(self, points: Tensor, added: Tensor, noise: Noise) -> Tensor | None:
        """A fantasy adds every task of each new input, with the same noise."""
        tasks, found = self._tasks, []
        places, new = points[:, tasks.columns], added[:: len(tasks.noise), tasks.columns]
        for task, estimator in enumerate(self._estimators):
            if (own := estimator.bordered(places, new, tasks.noise_of(task, len(new)))) is None:
                return None
            found.append(own)
        return self._combined(points, torch.stack(found, 1))

    def leave_one_out(self) -> Tensor:
        raise Unsupported("leave-one-out needs one target for each row")
