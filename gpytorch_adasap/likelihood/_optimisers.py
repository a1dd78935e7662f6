"""Tells loops that follow the gradient alone, such as Adam's, from those that may compare values."""

import functools
import threading

import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook


class _Steps(threading.local):
    """The optimiser steps that this thread has taken."""

    count = 0
    ignores_loss = False  # Whether the last one could not have looked at the loss.


_steps = _Steps()


def _note_step(optimiser: torch.optim.Optimizer, args: tuple, kwargs: dict[str, object]) -> None:
    has_closure = any(value is not None for value in (*args[1:], *kwargs.values()))
    torchs_own = type(optimiser).__module__.startswith("torch.optim.")
    _steps.count += 1
    _steps.ignores_loss = not has_closure or (torchs_own and not isinstance(optimiser, torch.optim.LBFGS))


@functools.cache
def _listen() -> None:
    register_optimizer_step_pre_hook(_note_step)


def expect_line_search() -> None:
    """For optimisers that are not torch's, whose first evaluation may follow a step of Adam."""
    _steps.ignores_loss = False


class StepWatcher:
    """Listens to torch's optimisers, through their global hook."""

    def __init__(self) -> None:
        _listen()
        self._seen = _steps.count

    def stepped_without_loss(self) -> bool:
        """Whether, since the last call, an optimiser took a step that made no use of the loss's value."""
        seen, self._seen = self._seen, _steps.count
        return seen != _steps.count and _steps.ignores_loss
