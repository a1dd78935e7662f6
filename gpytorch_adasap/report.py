"""What a solve did."""

from dataclasses import dataclass, field

from linear_operator.utils.warnings import NumericalWarning

__all__ = ["ConvergenceWarning", "SolveReport"]


class ConvergenceWarning(NumericalWarning):
    """A solve missed its tolerance. The message names the cause and a remedy."""


@dataclass(frozen=True)
class SolveReport:
    """The outcome of one solve of (K + D) W = Y.

    Attributes:
        passes: Work done, in products with the whole matrix. The closing check is not counted.
        residual: ‖(K + D) w − y‖ / ‖y‖ in the worst column, checked in float64.
        converged: Whether every column met its tolerance.
        seconds: Wall-clock time, set-up included.
        history: (passes, residual of the worst column) after each pass.
    """

    passes: float
    residual: float
    converged: bool
    seconds: float
    history: tuple[tuple[float, float], ...] = field(repr=False)

    def __str__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        return f"{outcome}: residual {self.residual:.1e} after {self.passes:.3g} passes, {self.seconds:.2f} s"
