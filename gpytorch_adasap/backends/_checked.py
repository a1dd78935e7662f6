"""Back ends that compile on the user's machine are trusted only once they have agreed with torch there."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels._formula import Formula
from ..support._checks import is_out_of_memory
from ..support._devices import CPU
from ..support._progress import notices
from ._protocol import Backend, Multiplier, source_groups
from ._torch import formula_backend

Maker = Callable[[Formula, Tensor], Backend]
Operation = Literal["product", "compensated product", "block", "gradient"]

_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}  # Products in TF32 would miss the first.
_WIDEST = 128
_TARGETS, _SOURCES, _MANY_SOURCES = 67, 45, 4201  # No tile divides them.


class Trial(NamedTuple):
    """All that makes a back end compile another variant for a formula."""

    operation: Operation
    dtype: torch.dtype
    columns: int = 1
    is_wide: bool = False

    @classmethod
    def like(
        cls,
        operation: Operation,
        dtype: torch.dtype,
        targets: int,
        rhs: Tensor,
    ) -> "Trial":
        columns = min(_WIDEST, 1 << (rhs.shape[1] - 1).bit_length())
        return cls(operation, dtype, columns, source_groups(targets, len(rhs)) > 1)


def _results(
    backend: Backend, trial: Trial, dtype: torch.dtype, features: int, device: torch.device
) -> Tensor:
    rng, sources = np.random.default_rng(0), _MANY_SOURCES if trial.is_wide else _SOURCES
    # Near one another and in the unit cube, with ties for categories, and exact in float32.
    points = (
        rng.integers(5, size=(size, features)) / (4 << features.bit_length() // 2)
        for size in (_TARGETS, sources)
    )
    vectors = (rng.standard_normal((size, trial.columns)) for size in (_TARGETS, sources))
    a, b, left, right = (torch.from_numpy(array).to(device) for array in (*points, *vectors))
    if trial.operation == "block":
        return backend.block(a, b, dtype).cpu().double()
    if trial.operation == "gradient":
        return torch.cat([part.flatten() for part in backend.gradient(a, b, left, right, dtype, 0.0)]).cpu()
    out = left.T.contiguous()
    multiply = (
        backend.multiplier(a, dtype) if trial.operation == "product" else backend.compensated_multiplier(a)
    )
    multiply(out, b, right, 0.0)
    return out.cpu()


@functools.cache
@torch.inference_mode(False)
def fault_in(make: Maker, formula: Formula, count: int, device: torch.device, trial: Trial) -> str | None:
    """What goes wrong with a back end in a trial, for a formula with so many coefficients."""
    coefficients = torch.linspace(0.5, 0.9, count, dtype=torch.float64, device=CPU)
    features = formula[-1][-1].stop
    notices.of_compiling("GPU kernels" if device.type == "cuda" else "kernels")
    expected = _results(formula_backend(formula, coefficients), trial, torch.float64, features, CPU)
    try:
        found = _results(make(formula, coefficients.to(device)), trial, trial.dtype, features, device)
    except Exception as error:  # A missing or broken toolchain fails in many ways.
        if is_out_of_memory(error):  # That says nothing of the back end, and must not be remembered.
            raise
        return f"{type(error).__name__}: {str(error)[-300:]}"
    is_right = (found - expected).norm() <= _TOLERANCE[trial.dtype] * expected.norm()
    return None if is_right else f"a test {trial.operation} disagreed with torch"


_reported: set[tuple[str, str]] = set()
_trying = threading.Lock()


class CheckedBackend(Backend):
    """Gives each call to the first of some back ends that passes its trial, and at last to torch."""

    def __init__(self, makers: dict[str, Maker], formula: Formula, coefficients: Tensor) -> None:
        self._makers, self._formula, self._coefficients = makers, formula, coefficients
        self._made: dict[str, Backend] = {}
        self._chosen: dict[Trial, Backend] = {}

    @property
    def name(self) -> str:  # type: ignore[override]
        return "+".join(self._made) or next(iter(self._makers))

    def _trusted(self, trial: Trial) -> Backend:
        if trial not in self._chosen:
            with _trying:
                name, make = self._first_to_pass(trial)
            if name not in self._made:
                self._made[name] = make(self._formula, self._coefficients)
            self._chosen[trial] = self._made[name]
        return self._chosen[trial]

    def _first_to_pass(self, trial: Trial) -> tuple[str, Maker]:
        faults, chosen, device = {}, ("torch", formula_backend), self._coefficients.device
        for name, make in self._makers.items():
            if (fault := fault_in(make, self._formula, len(self._coefficients), device, trial)) is None:
                chosen = name, make  # type: ignore[assignment]
                break
            faults[name] = fault
        for name, fault in faults.items():
            if (name, chosen[0]) not in _reported:
                _reported.add((name, chosen[0]))
                warnings.warn(
                    f"The {name} back end is missing or broken on {device} ({fault}), so the slower "
                    f"{chosen[0]} stands in. `python -m gpytorch_adasap` checks the installation, and "
                    f"backend='{chosen[0]}' ends this warning.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return chosen

    def multiplier(self, targets: Tensor, dtype: torch.dtype) -> Multiplier:
        prepared: dict[str, Multiplier] = {}

        def accumulate(
            out: Tensor, sources: Tensor, rhs: Tensor, negligible: float, rounding: float = 0.0
        ) -> None:
            backend = self._trusted(Trial.like("product", dtype, len(targets), rhs))
            if backend.name not in prepared:
                prepared[backend.name] = backend.multiplier(targets, dtype)
            prepared[backend.name](out, sources, rhs, negligible, rounding)

        return accumulate

    def compensated_multiplier(self, targets: Tensor) -> Multiplier:
        """Where it fails its trial, the same back end's float64 is the next best."""
        plain, prepared = self.multiplier(targets, torch.float64), dict[str, Multiplier]()

        def accumulate(
            out: Tensor, sources: Tensor, rhs: Tensor, negligible: float, rounding: float = 0.0
        ) -> None:
            trial = Trial.like("compensated product", torch.float64, len(targets), rhs)
            make, device = next(iter(self._makers.values())), self._coefficients.device
            with _trying:
                fault = fault_in(make, self._formula, len(self._coefficients), device, trial)
            if fault is not None:
                return plain(out, sources, rhs, negligible, rounding)
            if (backend := self._trusted(trial)).name not in prepared:
                prepared[backend.name] = backend.compensated_multiplier(targets)
            prepared[backend.name](out, sources, rhs, negligible, rounding)

        return accumulate

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        return self._trusted(Trial("block", dtype)).block(a, b, dtype)

    def blocks(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
        return self._trusted(Trial("block", dtype)).blocks(a, b, dtype)

    def gradient(
        self, a: Tensor, b: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype, negligible: float
    ) -> tuple[Tensor, Tensor]:
        backend = self._trusted(Trial.like("gradient", dtype, len(a), right))
        return backend.gradient(a, b, left, right, dtype, negligible)
