"""The `adasap` context manager."""

import os
from contextlib import ContextDecorator
from typing import TYPE_CHECKING

from .backends._choice import BackendName
from .botorch._late_import import install_when_imported
from .context._options import Devices, validated
from .context._scope import current_scope, nested_scope
from .hooks._install import install_hooks
from .likelihood._terms import forget_training
from .overrides._install import install_on_unpickling
from .report import Run
from .solvers._protocol import Solver
from .support._active import active

__all__ = ["adasap"]


if TYPE_CHECKING:  # Some builds of torch have no distributed package.
    from torch.distributed import ProcessGroup


class adasap(ContextDecorator):
    """Send solves on kernel-plus-noise matrices to ADASAP. A context manager, and a decorator.

    An option that is left out keeps the enclosing context's value, or else its default.
    Entering gives a `Run`, which lists the solves.

    Args:
        solver: `Adasap()`, `Adasap.paper()`, `Vecchia()`, `SDD()` or `PCG()`, from `solvers`. By default, a
            cost model picks `Vecchia()` for most large problems with up to three inputs, and else `Adasap()`.
        tolerance: The bound on ‖(K + D) w − y‖ / ‖y‖ in every column. Default 1e-3.
        max_passes: The most products with the whole matrix in one solve. Default 300.
        min_size: Stock code runs below this many rows. The default is the crossover with Cholesky.
        seed: Makes results reproducible without touching torch's generator, which governs otherwise.
        progress: Whether long solves show a bar. By default they do in a terminal or a notebook.
        num_variance_samples: Posterior draws behind estimated variances. 128, or 64 above 50,000 rows.
            With `Vecchia`, as few as a trial finds enough.
        exact_variances: Solve one column a test point instead of estimating variances. Default False.
        exact_samples: Sample through the exact covariance, and keep BoTorch's base samples. Default False.
        max_cholesky_size: Up to this many rows, a posterior that needs hundreds of columns may use a
            Cholesky factor, of 4 n² bytes. Default 16,384. With 0, none does.
        num_features: Random features in each prior draw. Default 2048.
        num_probes: Probe vectors behind the log-determinant. By default 7 to 31, fewer for more rows.
        backend: What evaluates the kernel: "numba", "triton", "keops" or "torch". The default, "auto", is
            the quickest that works.
        devices: Devices to shard over, or "all" for every visible GPU, which ranks share out among
            themselves. By default, the data's own.
        process_group: A torch.distributed group whose ranks share each solve.
        checkpoint: A file to save solves to, and resume them from.
    """

    def __init__(
        self,
        *,
        solver: Solver | None = None,
        tolerance: float | None = None,
        max_passes: float | None = None,
        min_size: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        num_variance_samples: int | None = None,
        exact_variances: bool | None = None,
        exact_samples: bool | None = None,
        max_cholesky_size: int | None = None,
        num_features: int | None = None,
        num_probes: int | None = None,
        backend: BackendName | None = None,
        devices: Devices | None = None,
        process_group: "ProcessGroup | None" = None,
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
            exact_samples=exact_samples,
            max_cholesky_size=max_cholesky_size,
            num_features=num_features,
            num_probes=num_probes,
            backend=backend,
            devices=devices,
            process_group=process_group,
            checkpoint=checkpoint,
        )

    def __enter__(self) -> Run:
        _install_patches()
        scope = nested_scope(self._given)
        active.set(scope)
        return scope.run

    def __exit__(self, *exception: object) -> None:
        scope = current_scope()
        active.set(scope.outer if scope else None)
        if scope is not None and scope.outer is None:
            forget_training(scope)  # Models keep their scope, and should not keep these large tensors.


def _install_patches() -> None:
    install_hooks()
    install_when_imported()
    install_on_unpickling(_install_patches)


def _restore_run(options: dict[str, object]) -> Run:
    """Pickles of a run from before version 0.1.3 name this function. They hold no reports."""
    return Run()
