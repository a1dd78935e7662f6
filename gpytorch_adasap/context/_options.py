"""The options of `adasap()`, each with its type, default and check, and the cached results that it shapes."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, get_args

import torch

from ..backends._choice import BackendName
from ..solvers._protocol import Solver
from ..support._checks import check_choice, check_flag, check_integer, check_positive

if TYPE_CHECKING:  # Some builds of torch have no distributed package.
    from torch.distributed import ProcessGroup

Given = TypeVar("Given")
Held = TypeVar("Held")
Shaped = Literal["all solves", "variances", "no solve"]


class Option(Generic[Given, Held]):
    """A field of `Options`. `check` takes its name and a user's value, and gives the value to hold."""

    def __init__(self, default: Held, check: Callable[[str, Any], Any], shapes: Shaped) -> None:
        self._default, self._check, self.shapes = default, check, shapes

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, options: object, owner: type) -> Held:
        # A dataclass reads each keyword's default from the class. None stands for one that is left out.
        return None if options is None else vars(options).get(self._name, self._default)  # type: ignore[return-value]

    def __set__(self, options: object, value: Given | None) -> None:
        if value is not None:
            vars(options)[self._name] = self._check(self._name, value)


def _at_least(minimum: int) -> Callable[[str, object], int]:
    return partial(check_integer, minimum=minimum)


def _solver(name: str, solver: object) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} must be solvers.Adasap(), .Vecchia(), .SDD() or .PCG(), got {solver!r}.")
    return solver


def _process_group(name: str, group: object) -> "ProcessGroup":
    if not (torch.distributed.is_available() and isinstance(group, torch.distributed.ProcessGroup)):
        raise TypeError(f"{name} must be a torch.distributed.ProcessGroup, got {group!r}.")
    return group


def _devices(name: str, devices: object) -> tuple[torch.device, ...] | Literal["all"] | None:
    if devices == "all":
        return "all" if torch.cuda.device_count() else None
    if isinstance(devices, str) or not isinstance(devices, Sequence):
        raise TypeError(f"{name} must be 'all' or a list such as ['cuda:0', 'cuda:1'], got {devices!r}.")
    if not devices:
        raise ValueError(f"{name} must name at least one device.")
    try:
        parsed = [torch.device("cuda", d) if isinstance(d, int) else torch.device(d) for d in devices]
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{name} holds something that is not a device: {devices!r}.") from error
    for device in parsed:
        visible = device.type == "cuda" and (device.index or 0) < torch.cuda.device_count()
        if device.type != "cpu" and not visible:
            raise ValueError(f"{name} names {device}, which is neither the CPU nor a visible CUDA device.")
    # A bare "cuda" means another device in each thread, so it is pinned here.
    return tuple(torch.empty(0, device=device).device for device in parsed)


def _checkpoint(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {path!r}.")
    file = Path(path).expanduser().absolute()
    if file.is_dir() or not file.parent.is_dir():
        raise ValueError(f"{name} must name a file in a folder that exists, got '{path}'.")
    return file


@dataclass(frozen=True, kw_only=True)
class Options:
    """`adasap` says what each means. An instance stores only those that were given."""

    solver: Option[Solver, Solver | None] = Option(None, _solver, "all solves")
    tolerance: Option[float, float] = Option(1e-3, partial(check_positive, below=1), "all solves")
    max_passes: Option[float, float] = Option(300, check_positive, "all solves")
    min_size: Option[int, int] = Option(7500, _at_least(0), "no solve")
    seed: Option[int, int | None] = Option(None, _at_least(0), "all solves")
    progress: Option[bool, bool | None] = Option(None, check_flag, "no solve")
    variance_tolerance: Option[float, float] = Option(0.03, partial(check_positive, below=1), "variances")
    num_variance_samples: Option[int, int | None] = Option(None, _at_least(2), "variances")
    exact_variances: Option[bool, bool] = Option(False, check_flag, "no solve")
    exact_samples: Option[bool, bool] = Option(False, check_flag, "no solve")
    max_cholesky_size: Option[int, int] = Option(16_384, _at_least(0), "no solve")
    max_memory: Option[float, float | None] = Option(None, check_positive, "all solves")
    num_features: Option[int, int] = Option(2048, _at_least(2), "variances")
    num_probes: Option[int, int | None] = Option(None, _at_least(1), "no solve")
    backend: Option[BackendName, BackendName] = Option(
        "auto", partial(check_choice, choices=get_args(BackendName)), "all solves"
    )
    devices: Option[
        Sequence[str | int | torch.device] | Literal["all"], tuple[torch.device, ...] | Literal["all"] | None
    ] = Option(None, _devices, "all solves")
    process_group: "Option[ProcessGroup, ProcessGroup | None]" = Option(None, _process_group, "all solves")
    checkpoint: Option[str | os.PathLike[str], Path | None] = Option(None, _checkpoint, "no solve")

    @classmethod
    def checked(cls, given: dict[str, Any]) -> "Options":
        """From a user's keywords."""
        if unknown := given.keys() - {field.name for field in fields(cls)}:
            raise TypeError(f"{min(unknown)} is not an option of adasap().")
        return cls(**given)

    @classmethod
    def signature(cls) -> inspect.Signature:
        """The keywords as `help` should show them."""
        keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY, default=None)
        return inspect.Signature([keyword(field.name) for field in fields(cls)])

    @classmethod
    def _holding(cls, values: dict[str, Any]) -> "Options":
        vars(options := cls()).update(values)
        return options

    def is_given(self, name: str) -> bool:
        return name in vars(self)

    def overridden_by(self, other: "Options") -> "Options":
        return self._holding(vars(self) | vars(other))

    def portable(self) -> "Options":
        """Without the process group, devices and file, which belong to the process that named them."""
        return self._holding(vars(self) | dict.fromkeys(("process_group", "devices", "checkpoint")))

    def within_a_fit(self) -> "Options":
        """For its solves. The fit has a checkpoint and a bar of its own, so only a long solve shows one."""
        return self._holding(
            vars(self) | {"checkpoint": None, "progress": None if self.progress else self.progress}
        )

    def shaping(self, *results: Shaped) -> tuple[object, ...]:
        """The values of the options that shape these results. No other option can change them."""
        return tuple(getattr(self, f.name) for f in fields(self) if vars(Options)[f.name].shapes in results)
