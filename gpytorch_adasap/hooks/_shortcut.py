"""Lets a repeated prediction pass a few training rows through `forward`, in place of all of them."""

from contextlib import suppress

import gpytorch
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..context._scope import Scope
from ..kernels._formula_kernel import FormulaKernel
from ._problem import PriorRows, TrainingProblem
from ._snapshot import Snapshot

_SAMPLED_ROWS = 32
_LIBRARIES = ("gpytorch.", "botorch.", "torch.")


def _setting() -> object:
    return gpytorch.settings.observation_nan_policy.value()


class Shortcut:
    """It holds while the model's attributes are unchanged, and the sample's prior with them.

    The sample shows a change in anything else that `forward` reads, such as a global variable.
    """

    def __init__(self, model: ExactGP, problem: TrainingProblem, scope: Scope) -> None:
        """`problem` must be up to date."""
        self._snapshot, self._setting = Snapshot(model), _setting()
        self._sample = problem.sample(model, _SAMPLED_ROWS)
        self._is_usable = False
        with suppress(Exception), torch.no_grad():  # A `forward` that expects all rows fails in many ways.
            # It may also treat the rows after them differently.
            inputs = [x[..., -2:, :] for x in model.train_inputs]
            whole, short = (own.at(model, inputs, scope) for own in (problem, self._sample))
            self._is_usable = whole.agrees_with(short)
        self._is_restless = not self._is_of(model)  # Its `forward` writes to it, so no snapshot would last.

    @staticmethod
    def suits(model: ExactGP, problem: TrainingProblem) -> bool:
        """A user's own kernel or likelihood may read what neither the snapshot nor the sample shows."""
        is_stock = all(type(own).__module__.startswith(_LIBRARIES) for own in model.likelihood.modules())
        is_large = model.train_inputs[0].shape[-2] > _SAMPLED_ROWS
        return is_stock and is_large and isinstance(problem.function, FormulaKernel)

    def _is_of(self, model: ExactGP) -> bool:
        return self._setting == _setting() and self._snapshot.matches(model)

    def is_outdated(self, model: ExactGP) -> bool:
        return not (self._is_restless or self._is_of(model))

    def at(self, model: ExactGP, inputs: list[Tensor], scope: Scope) -> PriorRows | None:
        """The prior at test inputs, or None if it takes a reading of all rows."""
        if self._is_usable and self._is_of(model):
            with suppress(Exception):  # That reading will meet any real error again.
                return self._sample.at(model, inputs, scope)
        return None
