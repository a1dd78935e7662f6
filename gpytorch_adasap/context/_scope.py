"""One stay inside `with adasap():`, as the inner layers see it."""

import math
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
import torch

from ..matrix._ranks import own_gpus
from ..matrix._shards import Shards
from ..policy._memory import Budget, Pressure
from ..report import FitReport, LikelihoodReport, Run, SolveReport, VarianceReport
from ..solvers._checkpoint import CheckpointPath
from ..support._active import active
from ..support._devices import working_device
from ..support._progress import notices
from ._options import Options


class _Closable(Protocol):
    def close(self) -> None: ...


Resource = TypeVar("Resource", bound=_Closable)


class SharedState:
    """What the outermost context has in common with all those nested in it."""

    def __init__(self) -> None:
        self.checkpoints: dict[Path, CheckpointPath] = {}
        self.dense_warnings: set[str] = set()  # Those already given.
        self.stock_sizes: set[int] = set()  # Of the models that were left to stock code.
        self.pressure = Pressure()
        self._owned: dict[type, Any] | None = None  # There is a table only while the context lasts.

    def open(self) -> None:
        self._owned = {}

    def close(self) -> None:
        """Models and operators keep their scope, and should not keep what it owned."""
        owned, self._owned = self._owned or {}, None
        for resource in owned.values():
            resource.close()

    def owning(self, kind: type[Resource]) -> AbstractContextManager[Resource]:
        """The context's one object of a kind. With no context, a new one that is closed after the block."""
        if self._owned is None:
            return closing(kind())
        if kind not in self._owned:
            self._owned[kind] = kind()
        return nullcontext(self._owned[kind])


class Scope:
    """Options, seeds, and somewhere to report to.

    Operators and predictions keep theirs, since a backward pass or a lazy variance may run after the context.
    """

    def __init__(self, options: Options, outer: "Scope | None" = None, quiet: bool = False) -> None:
        """A `quiet` scope is for our own reading of a model. Dense work goes without a warning."""
        self.options, self.outer, self.quiet = options, outer, quiet
        self.run = Run()
        self.shared: SharedState = outer.shared if outer else SharedState()
        # A nested context with the same seed goes on with the outer one's draws, and does not repeat them.
        self._seeds: np.random.Generator = (
            outer._seeds
            if outer and outer.options.seed == options.seed
            else np.random.default_rng(options.seed)
        )

    def record(self, report: SolveReport | VarianceReport | LikelihoodReport | FitReport) -> None:
        self.run._add(report)
        if self.outer is not None:
            self.outer.record(report)

    def fresh_seed(self) -> int:
        """A different seed at each call, for random draws."""
        if self.options.seed is None:
            return int(torch.randint(2**62, (), device="cpu"))
        return int(self._seeds.integers(2**62))

    def fixed_seed(self) -> int:
        """The same seed at each call, for estimates.

        It takes nothing from a generator, since later draws must not depend on which solves were cached.
        """
        return torch.initial_seed() % 2**62 if self.options.seed is None else self.options.seed

    def shards_for(self, device: torch.device) -> Shards:
        """Where to work on data that lives on `device`. All work begins here."""
        devices, group = self.options.devices, self.options.process_group
        if devices == "all":
            every = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
            devices = tuple(every if group is None else own_gpus(group))
        budget = Budget(
            self.options.max_memory or math.inf, self.shared.pressure if group is None else Pressure()
        )
        shards = Shards(devices or (working_device(device),), group, self.options.backend, budget)
        notices.follow(self.options.progress if shards.rank == 0 else False)
        return shards

    def checkpoint(self) -> CheckpointPath | None:
        path = self.options.checkpoint
        return None if path is None else self.shared.checkpoints.setdefault(path, CheckpointPath(path))

    def __reduce__(self) -> tuple[type["Scope"], tuple[Options]]:
        return Scope, (self.options.portable(),)

    def __deepcopy__(self, memo: dict[int, object]) -> "Scope":
        return self


def current_scope() -> Scope | None:
    scope = active.get()
    return scope if isinstance(scope, Scope) else None


def entered_scope() -> Scope:
    """For code that has just entered a context of its own."""
    scope = current_scope()
    assert scope is not None
    return scope


def nested_scope(given: Options) -> Scope:
    """A scope with these options, and for the rest those of the current one. It is not yet active."""
    outer = current_scope()
    return Scope(outer.options.overridden_by(given) if outer else given, outer)
