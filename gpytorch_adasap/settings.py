"""The `adasap` context manager."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ContextDecorator, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch

from ._options import Options, validated
from .report import SolveReport

__all__ = ["adasap"]


class _Run:
    """One stay inside the context. `reports` lists its solves, lazy ones that finish later included."""

    def __init__(self, options: Options, outer: "_Run | None" = None) -> None:
        self.reports: list[SolveReport] = []
        self._options, self._outer = options, outer
        self._quiet = False  # Whether dense work goes without a warning.
        shares_seed = outer is not None and outer._options.seed == options.seed
        self._draws: Any = outer._draws if outer and shares_seed else np.random.default_rng(options.seed)
        # What solves hand on to later ones: training probes, and who owns the checkpoint file.
        self._memory: dict[Any, Any] = outer._memory if outer else {}

    def _record(self, report: SolveReport) -> None:
        self.reports.append(report)
        if self._outer is not None:
            self._outer._record(report)

    def _fresh_seed(self) -> int:
        """A different seed at each call, for random draws."""
        if self._options.seed is None:
            return int(torch.randint(2**62, (), device="cpu"))
        return int(self._draws.integers(2**62))

    def _fixed_seed(self) -> int:
        """The same seed at each call, for estimates. It takes nothing from a generator, since the draws
        that follow must not depend on which solves were cached."""
        return torch.initial_seed() % 2**62 if self._options.seed is None else self._options.seed

    def __reduce__(self) -> tuple[Any, ...]:
        # Process groups, devices and files belong to the process that made them.
        local = ("process_group", "devices", "checkpoint")
        return _restore_run, ({k: v for k, v in vars(self._options).items() if k not in local},)

    def __deepcopy__(self, memo: dict) -> "_Run":
        return self


def _restore_run(options: dict[str, Any]) -> _Run:
    _prepare()
    return _Run(Options(**options))


_active: ContextVar[_Run | None] = ContextVar("adasap", default=None)
# The package adds the installation of its hooks here, which keeps this module free of GPyTorch.
_on_entry: list[Callable[[], None]] = []


def _prepare() -> None:
    for install in _on_entry:
        install()


def _new_run(given: dict[str, Any]) -> _Run:
    _prepare()
    outer = _active.get()
    return _Run(replace(outer._options if outer else Options(), **given), outer)


@contextmanager
def _suspended() -> Iterator[None]:
    token = _active.set(None)
    try:
        yield
    finally:
        _active.reset(token)


class adasap(ContextDecorator):
    """Send solves on kernel-plus-noise matrices to ADASAP. A context manager, and a decorator.

    An option that is left out keeps the enclosing context's value, or else its default.

    Args:
        solver: `solvers.Adasap()` (default), `solvers.Adasap.paper()`, `solvers.SDD()` or `solvers.PCG()`.
        tolerance: The bound on ‖(K + D) w − y‖ / ‖y‖ in every column. Default 1e-3.
        max_passes: The most products with the whole matrix in one solve. Default 300.
        min_size: Stock code runs below this many rows. The default is the crossover with Cholesky.
        seed: Makes results reproducible without touching torch's generator, which governs otherwise.
        progress: Whether long solves show a bar. By default they do in a terminal or a notebook.
        num_variance_samples: Posterior draws behind estimated variances. 128, or 64 above 50,000 rows.
        exact_variances: Solve one column a test point instead of estimating variances. Default False.
        num_features: Random features in each prior draw. Default 2048.
        num_probes: Probe vectors behind the log-determinant. By default 7 to 31, fewer for more rows.
        devices: Devices to shard over, or "all" for every visible GPU. By default, the data's own.
        process_group: A torch.distributed group whose ranks share each solve.
        checkpoint: A file to save solves to, and resume them from.
    """

    def __init__(
        self,
        *,
        solver: Any = None,
        tolerance: float | None = None,
        max_passes: float | None = None,
        min_size: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        num_variance_samples: int | None = None,
        exact_variances: bool | None = None,
        num_features: int | None = None,
        num_probes: int | None = None,
        devices: Sequence[str | int | torch.device] | Literal["all"] | None = None,
        process_group: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self._given = validated(
            solver=solver,
            tolerance=tolerance,
            max_passes=max_passes,
            min_size=min_size,
            seed=seed,
            progress=progress,
            num_variance_samples=num_variance_samples,
            exact_variances=exact_variances,
            num_features=num_features,
            num_probes=num_probes,
            devices=devices,
            process_group=process_group,
            checkpoint=checkpoint,
        )

    def __enter__(self) -> _Run:
        run = _new_run(self._given)
        _active.set(run)
        return run

    def __exit__(self, *exception: object) -> None:
        run = _active.get()
        _active.set(run._outer if run else None)
        if run is not None and run._outer is None:
            run._memory.pop("training", None)  # Models keep their run, and should not keep this.
