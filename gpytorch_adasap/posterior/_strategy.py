"""Stands in for GPyTorch's prediction strategy: a model's cached solves, and its predictions."""

import math
import weakref
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator, ZeroLinearOperator
from torch import Tensor

from .._batch import build_systems, indices, map_columns
from .._precision import guarded
from ..settings import _Run
from ._covariance import PosteriorCovariance, by_key
from ._member import MemberPosterior
from ._problem import Problem, Rows
from ._warm import Solved

# Outlives `set_train_data`, which drops the strategy, and is not copied or pickled with the model.
_last_solved: "weakref.WeakKeyDictionary[Any, list[Solved]]" = weakref.WeakKeyDictionary()


class Strategy:
    def __init__(self, model: Any, problem: Problem, run: _Run) -> None:
        """If the problem is attached, predictions have gradients in the data and all hyperparameters."""
        problem.keep()
        self.run, self.problem, self.train_prior_dist = run, problem, problem.prior
        x, hyperparameters = problem.x, problem.hyperparameters
        earlier: Sequence[Solved | None] = _last_solved.get(model) or (None,)
        with torch.inference_mode(False), torch.set_grad_enabled(problem.attached):
            self._shape, systems = build_systems(problem.function, x, hyperparameters, problem.noise, run)
            self.members = tuple(
                MemberPosterior(system, x[index], hyperparameters[index], earlier[number % len(earlier)])
                for number, (index, system) in enumerate(zip(indices(self._shape), systems, strict=True))
            )
        self.batch_shape = torch.broadcast_shapes(x.shape[:-2], problem.targets.shape[:-1])

    def __reduce__(self) -> tuple[Any, ...]:
        # A copied or saved model holds nothing of ours, and so opens in any release, or without us.
        return type(None), ()

    def serves(self, problem: Problem, run: _Run) -> bool:
        if self.run._options != run._options or not self.problem.same_as(problem):
            return False
        self.problem.kwargs = problem.kwargs  # They may matter to the test rows alone.
        return True

    def report_to(self, run: _Run) -> None:
        self.run = run
        for member in self.members:
            member.system.run = run

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> "Inheritance":
        return Inheritance([member.solved for member in self.members])

    def mean_weights(self) -> list[Tensor]:
        """For each member, a column for each batch element that it stands for."""
        weights = []

        def work(number: int, targets: Tensor, magnitudes: Tensor) -> Tensor:
            member = self.members[number]
            solved = member.mean_weights(targets, magnitudes)
            weights.append(member.system.with_gradient(targets, solved) if self.problem.attached else solved)
            return targets

        tensors = (self.problem.targets, self.problem.magnitudes)
        map_columns(self._shape, work, *(t.expand(*self.batch_shape, -1)[..., None] for t in tensors))
        return weights

    def owners(self) -> Tensor:
        """The member behind each of the model's batch elements, in a shape that broadcasts."""
        return torch.arange(math.prod(self._shape), device=self.problem.x.device).view(self._shape)

    @guarded
    def predict(self, model: Any, inputs: list[Tensor]) -> Any:
        wants_gradients = gpytorch.settings.detach_test_caches.off() and torch.is_grad_enabled()
        if wants_gradients and not self.problem.attached:
            attached = Strategy(model, Problem(model, self.run, self.problem.kwargs, attached=True), self.run)
            if attached._shape == self._shape:
                self.mean_weights()
                for live, kept in zip(attached.members, self.members, strict=True):
                    live.solved, live.mean_products = kept.solved, kept.mean_products
            return attached.predict(model, inputs)
        rows = self.problem.at(model, inputs, self.run)
        x, prior = rows.x, self.problem.prior
        mean = (rows.mean + self.correction(rows)).to(torch.promote_types(x.dtype, rows.mean.dtype))
        _last_solved[model] = [member.solved for member in self.members]
        batch, tasks = mean.shape[:-1], prior.event_shape[1:]
        if gpytorch.settings.skip_posterior_variances.on():
            covariance = ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=x.dtype, device=x.device)
        else:
            owners = self.owners().expand(batch)[..., None, None]
            covariance = PosteriorCovariance(x.expand(*batch, -1, -1), owners, members=self.members)
            if rows.nugget is not None:
                covariance = covariance + DiagLinearOperator(rows.nugget.clone())
        return type(prior)(mean.view(*batch, mean.shape[-1] // tasks.numel(), *tasks), covariance)

    def correction(self, rows: Rows) -> Tensor:
        """K(x, X) (K + D)⁻¹ (y − m(X)) in float64, of shape (*batch, t)."""
        x, hyperparameters, weights, owners = rows.x, rows.hyperparameters, self.mean_weights(), self.owners()
        batch = torch.broadcast_shapes(x.shape[:-2], self._shape)

        def work(number: int, points: Tensor, own: Tensor) -> Tensor:
            member = self.members[number]
            system = member.system
            test, coefficients = system.function.embed(points.flatten(0, 1), own[0], system.origin)
            train = system.points
            # As in stock code, the hyperparameters' gradient passes through the cross-covariance alone.
            if own.requires_grad and not self.problem.attached:
                train = system.function.embed(member.solved.x, own[0], system.origin)[0]
            product = member.mean_products.multiply(coefficients, test, train, weights[number])
            return product.unflatten(0, points.shape[:2])

        table = by_key(
            owners.expand(batch), work, x.expand(*batch, -1, -1), hyperparameters.expand(*batch, -1)
        )
        # Each batch element of the model reads its own column among those of its member.
        padded = (1,) * (len(self.batch_shape) - len(self._shape)) + self._shape
        spanned = [size if own == 1 else 1 for size, own in zip(self.batch_shape, padded, strict=True)]
        columns = torch.arange(math.prod(spanned), device=x.device).view(spanned)
        full = torch.broadcast_shapes(batch, self.batch_shape)
        index = columns[..., None, None].expand(*full, x.shape[-2], 1)
        return table.expand(*full, -1, -1).gather(-1, index).squeeze(-1)


class Inheritance:
    """A fantasy model's strategy until its first prediction: its parent's solutions, as a warm start."""

    def __init__(self, solved: list[Solved]) -> None:
        self.solved, self.train_prior_dist = solved, None

    def hand_to(self, model: Any) -> None:
        _last_solved[model] = self.solved

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> "Inheritance":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()
