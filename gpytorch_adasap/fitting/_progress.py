"""Who hears of a fit's steps: its bar, its checkpoint, its caller, and its memory of the best so far."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from ._checkpoint import FitCheckpoint
from ._level import Level

if TYPE_CHECKING:
    from tqdm import tqdm

# Takes the rows of a step and its objective a row, and says whether to go on.
Listener = Callable[[int, float], bool]


class Progress:
    def __init__(
        self,
        parameters: list[Tensor],
        bar: "tqdm | None",
        checkpoint: FitCheckpoint | None,
        listener: Listener | None,
    ) -> None:
        self._parameters, self._bar, self._checkpoint, self._listener = parameters, bar, checkpoint, listener
        self.best, self.goes_on, self._is_held = snapshot(parameters), True, False

    def resume(self) -> int | None:
        """Set the parameters from a checkpoint, if there is one, and return what it had `reached`."""
        reached = None if self._checkpoint is None else self._checkpoint.resume()
        self.best = snapshot(self._parameters)
        return reached

    def hold(self) -> None:
        """The parameters as they stand stay the best until `release`, whatever subsets make of others."""
        self.best, self._is_held = snapshot(self._parameters), True

    def release(self) -> None:
        self._is_held = False

    def improved(self, level: Level, value: float, reached: int) -> bool:
        """The parameters are the best so far, and Newton's method has `reached` so many rows."""
        if not self._is_held:
            self.best = snapshot(self._parameters)
            if self._checkpoint is not None:
                self._checkpoint.offer(reached, is_costly=not level.is_exact)
        if self._bar is not None:
            self._bar.set_postfix_str(f"{value:.4f} a row on {level.size:,} rows", refresh=False)
            self._bar.update()
        if self._listener is not None and self.goes_on:
            self.goes_on = bool(level.shards.from_first_rank(int(self._listener(level.size, value))))
        return self.goes_on


def snapshot(parameters: list[Tensor]) -> list[Tensor]:
    return [parameter.detach().clone() for parameter in parameters]
