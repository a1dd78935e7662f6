"""The `adasap` context manager."""

from collections.abc import Callable
from contextlib import ContextDecorator
from typing import Any, Concatenate, ParamSpec

from .botorch._late_import import install_when_imported
from .context._options import Options
from .context._scope import current_scope, nested_scope
from .overrides._install import install_on_unpickling, install_overrides
from .patches._install import install
from .patches._table import HOOKS
from .report import Run
from .support._active import active

__all__ = ["adasap"]


_Keywords = ParamSpec("_Keywords")


def _with_keywords_of(
    _: Callable[_Keywords, object],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, _Keywords], None]]:
    """Tells type checkers what a method's `**options` are."""
    return lambda method: method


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
        variance_tolerance: The median relative error that estimated variances may have. Default 0.03.
        num_variance_samples: Posterior draws that correct each estimated variance. By default there are
            none, or 128 if the estimate is far from its tolerance without them.
        exact_variances: Solve one column a test point instead of estimating variances. Default False.
        exact_samples: Sample through the exact covariance, and keep BoTorch's base samples. Default False.
        max_cholesky_size: Up to this many rows, a posterior that needs hundreds of columns may use a
            Cholesky factor, of 4 n² bytes. Default 16,384. With 0, none does.
        max_memory: The bytes that a model's work may take on each device, such as 4e9, beside the model and
            its data. By default a GPU's free memory is the limit, and a CPU has none.
        num_features: Random features in each prior draw. Default 2048.
        num_probes: Probe vectors behind the log-determinant. By default 7 to 31, fewer for more rows.
        backend: What evaluates the kernel: "numba", "triton", "keops" or "torch". The default, "auto", is
            the quickest that works.
        devices: Devices to shard over, or "all" for every visible GPU, which ranks share out among
            themselves. By default, the data's own.
        process_group: A torch.distributed group whose ranks share each solve.
        checkpoint: A file to save solves to, and resume them from.
    """

    __signature__ = Options.signature()

    @_with_keywords_of(Options)
    def __init__(self, **options: object) -> None:
        self._given = Options.checked(options)

    def __enter__(self) -> Run:
        _install_patches()
        scope = nested_scope(self._given)
        if scope.outer is None:
            scope.shared.open()
        active.set(scope)
        return scope.run

    def __exit__(self, *exception: object) -> None:
        scope = current_scope()
        active.set(scope.outer if scope else None)
        if scope is not None and scope.outer is None:
            scope.shared.close()


def _install_patches() -> None:
    install_overrides()  # First, since a hook hands the operators that it makes to the overridden method.
    install(HOOKS)
    install_when_imported()
    install_on_unpickling(_install_patches)


def _restore_run(options: dict[str, object]) -> Run:
    """Pickles of a run from before version 0.1.3 name this function. They hold no reports."""
    return Run()
