"""Solves that came from a file, and the test of whether they still belong to a model."""

from dataclasses import dataclass, replace

import torch
from gpytorch.models import ExactGP

from ..context._options import Options
from ..context._scope import Scope
from ..posterior._batch import TrainingData
from ..posterior._identity import difference, kernel_sums
from ..posterior._solved import Solved
from ..support._devices import working_device
from ._problem import TrainingProblem

_ATTRIBUTE = "_adasap_loaded"
# The options with which solves were made, and that serve as defaults wherever those solves do.
INHERITED = ("tolerance", "max_passes", "variance_tolerance", "num_variance_samples", "num_features")


@dataclass(frozen=True, eq=False)
class Loaded:
    """Weights are right only with the very numbers that they were solved for, so it holds those too."""

    data: TrainingData
    solves: list[Solved]
    kernel_sums: torch.Tensor
    options: Options
    rounding: torch.dtype  # The coarsest dtype that the model's numbers have been through.
    problem: TrainingProblem  # What the model made of its rows when it was last found to match.

    def attach_to(self, model: ExactGP) -> None:
        vars(model)[_ATTRIBUTE] = self

    def fault(self) -> str | None:
        """In what the model differs from the saved one, beyond rounding."""
        if (name := difference(self.data, self.problem.data, self.rounding)) is not None:
            return name
        found = kernel_sums(self.data)
        is_same = found.shape == self.kernel_sums.shape and torch.allclose(found, self.kernel_sums, 1e-5, 0)
        return None if is_same else "kernel"

    def moved_to(self, problem: TrainingProblem, rounding: torch.dtype) -> "Loaded":
        """For the same model on another device, or in another dtype."""
        device = working_device(problem.x.device)
        data = TrainingData(problem.function, *(tensor.to(device) for tensor in self.data[1:]))
        problem.frozen_data()
        return Loaded(
            data,
            [solved.on(device) for solved in self.solves],
            self.kernel_sums,
            self.options,
            coarsest(self.rounding, rounding),
            problem,
        )

    def copied_solves(self) -> list[Solved]:
        """For a posterior to own. A float64 model gets float64 products."""
        solves = [replace(solved) for solved in self.solves]
        for solved in solves:
            if solved.mean is not None and self.problem.x.dtype == torch.float64:
                solved.mean = replace(solved.mean, dtype=torch.float64)
        return solves

    def serves(self, scope: Scope) -> bool:
        """Not if the context asks for a closer solve than the file's."""
        asked, own = self.options.overridden_by(scope.options), self.options
        is_sound = all(solved.is_sound for solved in self.solves)
        return asked.tolerance >= own.tolerance and (is_sound or asked.max_passes <= own.max_passes)

    def within(self, scope: Scope) -> Scope:
        """The context, with the file's options wherever it gives none."""
        options = self.options.overridden_by(scope.options)
        return scope if vars(options) == vars(scope.options) else Scope(options, scope)

    def __deepcopy__(self, memo: dict[int, object]) -> "Loaded":
        return self

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A pickled model holds nothing of ours."""
        return type(None), ()


def coarsest(*dtypes: torch.dtype) -> torch.dtype:
    return torch.float64 if set(dtypes) == {torch.float64} else torch.float32


def rounding_of(model: ExactGP) -> torch.dtype:
    tensors = (*model.parameters(), *model.train_inputs, model.train_targets)
    return coarsest(*(tensor.dtype for tensor in tensors if tensor.is_floating_point()))


def loaded_for(model: ExactGP, problem: TrainingProblem) -> Loaded | None:
    """What was loaded into a model whose training problem is this. An edit discards it."""
    if (loaded := vars(model).get(_ATTRIBUTE)) is None or loaded.problem.same_as(problem):
        return loaded
    del vars(model)[_ATTRIBUTE]
    if (problem.x.dtype, problem.x.device) == (loaded.problem.x.dtype, loaded.problem.x.device):
        return None
    if (loaded := loaded.moved_to(problem, rounding_of(model))).fault() is not None:
        return None
    loaded.attach_to(model)
    return loaded
