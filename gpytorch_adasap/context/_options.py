"""The frozen, validated options behind `adasap()`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, get_args

import torch

from ..backends._choice import BackendName
from ..solvers._protocol import Solver
from ..support._checks import check_choice, check_flag, check_integer, check_positive

if TYPE_CHECKING:  # Some builds of torch have no distributed package.
    from torch.distributed import ProcessGroup

Devices = Sequence[str | int | torch.device] | Literal["all"]
CheckedOptions = dict[str, Any]  # Some fields of `Options`, each with a value of its own type.


class OptionKeywords(TypedDict, total=False):
    """The keywords of `adasap`, for type checkers to hold `**options` against."""

    solver: Solver | None
    tolerance: float | None
    max_passes: float | None
    min_size: int | None
    seed: int | None
    progress: bool | None
    num_variance_samples: int | None
    exact_variances: bool | None
    exact_samples: bool | None
    max_cholesky_size: int | None
    num_features: int | None
    num_probes: int | None
    backend: BackendName | None
    devices: Devices | None
    process_group: "ProcessGroup | None"
    checkpoint: str | os.PathLike[str] | None


@dataclass(frozen=True)
class Options:
    """Every option with its default. `adasap` says what each means."""

    solver: Solver | None = None
    tolerance: float = 1e-3
    max_passes: float = 300
    min_size: int = 7500
    seed: int | None = None
    progress: bool | None = None
    num_variance_samples: int | None = None
    exact_variances: bool = False
    num_features: int = 2048
    num_probes: int | None = None
    devices: tuple[torch.device, ...] | Literal["all"] | None = None
    process_group: "ProcessGroup | None" = None
    checkpoint: Path | None = None
    exact_samples: bool = False
    max_cholesky_size: int = 16_384
    backend: BackendName = "auto"

    def portable(self) -> "Options":
        """Without the process group, devices and file, which belong to the process that named them."""
        return replace(self, process_group=None, devices=None, checkpoint=None)


_MINIMUM = {
    "min_size": 0,
    "seed": 0,
    "num_variance_samples": 2,
    "num_features": 2,
    "num_probes": 1,
    "max_cholesky_size": 0,
}


def validated(**given: Unpack[OptionKeywords]) -> CheckedOptions:
    """The options that were given, checked and in the form that `Options` holds."""
    options: CheckedOptions = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name in _MINIMUM:
            check_integer(name, value, _MINIMUM[name])
            options[name] = int(value)
        elif name in ("progress", "exact_variances", "exact_samples"):
            check_flag(name, value)
        elif name in ("tolerance", "max_passes"):
            check_positive(name, value, below=1 if name == "tolerance" else float("inf"))
            options[name] = float(value)
        elif name == "solver":
            if not isinstance(value, Solver):
                raise TypeError(
                    f"solver must be solvers.Adasap(), .Vecchia(), .SDD() or .PCG(), got {value!r}."
                )
        elif name == "backend":
            check_choice(name, value, get_args(BackendName))
        elif name == "devices":
            options[name] = _devices(value)
        elif name == "checkpoint":
            options[name] = _checkpoint(value)
        elif name == "process_group":
            if not (torch.distributed.is_available() and isinstance(value, torch.distributed.ProcessGroup)):
                raise TypeError(f"process_group must be a torch.distributed.ProcessGroup, got {value!r}.")
        else:
            raise TypeError(f"{name} is not an option of adasap().")
    return options


def _devices(devices: object) -> tuple[torch.device, ...] | Literal["all"] | None:
    if devices == "all":
        return "all" if torch.cuda.device_count() else None
    if isinstance(devices, str) or not isinstance(devices, Sequence):
        raise TypeError(f"devices must be 'all' or a list such as ['cuda:0', 'cuda:1'], got {devices!r}.")
    if not devices:
        raise ValueError("devices must name at least one device.")
    try:
        parsed = [torch.device("cuda", d) if isinstance(d, int) else torch.device(d) for d in devices]
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"devices holds something that is not a device: {devices!r}.") from error
    for device in parsed:
        visible = device.type == "cuda" and (device.index or 0) < torch.cuda.device_count()
        if device.type != "cpu" and not visible:
            raise ValueError(f"devices names {device}, which is neither the CPU nor a visible CUDA device.")
    # A bare "cuda" means another device in each thread, so it is pinned here.
    return tuple(torch.empty(0, device=device).device for device in parsed)


def _checkpoint(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {path!r}.")
    file = Path(path).expanduser().absolute()
    if file.is_dir() or not file.parent.is_dir():
        raise ValueError(f"checkpoint must name a file in a folder that exists, got '{path}'.")
    return file
