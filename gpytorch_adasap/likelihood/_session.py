"""What the steps of training hand on to one another, for as long as their owner lasts."""

import threading
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook

from ..context._options import Options
from ..system._system import System
from ._steps import Step, TrainingSteps

_REMEMBERED = 16  # Estimators, for the models and batch elements that are trained together.


class _Identity(NamedTuple):
    """By what a later step is recognised as the same model's. A false match only costs time."""

    parameters: frozenset[int]
    kernel: str
    shape: torch.Size
    device: torch.device
    batch_index: tuple[int, ...]
    options: Options


class TrainingSession:
    """Keeps each model's probes and warm starts, and listens to torch's optimisers, until it is closed.

    The outermost context owns one. It listens in order to tell loops that follow the gradient alone, such as
    Adam's, from those that compare values.
    """

    def __init__(self) -> None:
        # Each with the number of optimiser steps that had been taken at its last evaluation.
        self._estimators: dict[_Identity, tuple[TrainingSteps, int]] = {}
        self._steps, self._ignores_loss = 0, False  # Whether the last step could not have looked at the loss.
        self._thread, self._hook = threading.get_ident(), register_optimizer_step_pre_hook(self._note_step)

    def close(self) -> None:
        self._hook.remove()
        self._estimators.clear()

    def _note_step(self, optimiser: torch.optim.Optimizer, args: tuple, kwargs: dict[str, object]) -> None:
        if threading.get_ident() == self._thread:
            has_closure = any(value is not None for value in (*args[1:], *kwargs.values()))
            is_torchs = type(optimiser).__module__.startswith("torch.optim.")
            self._steps += 1
            self._ignores_loss = not has_closure or (
                is_torchs and not isinstance(optimiser, torch.optim.LBFGS)
            )

    def expect_line_search(self) -> None:
        """For optimisers that are not torch's, whose first evaluation may follow a step of Adam."""
        self._ignores_loss = False

    def evaluate(self, system: System, rhs: Tensor, batch_index: tuple[int, ...]) -> Step:
        function, points = system.function, system.points
        key = _Identity(
            function.owner, function.name, points.shape, points.device, batch_index, system.options
        )
        # Taken out here, and put back only by a step that succeeds.
        known = self._estimators.pop(key, None)
        estimator, seen = known or (TrainingSteps(system), self._steps)
        step = estimator.step(system, rhs, ignores_loss=self._ignores_loss and seen != self._steps)
        self._estimators[key] = estimator, self._steps
        if len(self._estimators) > _REMEMBERED:
            del self._estimators[next(iter(self._estimators))]
        return step
