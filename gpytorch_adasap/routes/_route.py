"""What a route provides: all that differs between the dense and the near-linear way."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..matrix._columns import Columns
from ..matrix._dense_product import DenseProduct
from ..solvers._conjugate import ColumnMap
from ..solvers._protocol import Solver
from ..solvers._stopping import Method
from ._costs import Costs
from ._layouts import Layouts

SINGULAR_MESSAGE = "The kernel matrix plus noise is singular. Raise the noise's lower bound."


class Preconditioned(NamedTuple):
    """K + D with a preconditioner P, for Lanczos to estimate the log-determinant that P misses.

    Lanczos multiplies by `enter` ∘ `product` ∘ `restore`. The first and last are each other's transposes.
    """

    logdet: float  # Of P, exactly.
    product: ColumnMap  # With K + D.
    precondition: ColumnMap  # What is left of P⁻¹ after `enter` and `restore`.
    correlate: Callable[[Tensor], Columns]  # From signs to probes, whose covariance `precondition` inverts.
    enter: ColumnMap
    restore: ColumnMap


class Route(ABC):
    """A solver, a product and a preconditioner for the log-determinant, on one matrix."""

    # Rows from which a training step should solve for its draws, where it can, in place of a Lanczos run.
    solves_for_draws_from: float
    shares_passes: bool  # Whether a further column costs far less than a solve of its own.
    check_columns: int  # Of the solve that checks estimated variances.
    surveyed_rows: int  # At which the local models of those variances are tried.

    def __init__(self, settings: Solver, product: DenseProduct) -> None:
        self.settings, self.product, self.matrix = settings, product, product.matrix
        self.solver = settings._prepare(self.matrix)

    @property
    def method(self) -> Method:
        return Method(type(self.settings).__name__, self.solver, self.product)

    def after_solve(self) -> None:
        self.solver.release_scratch()

    def release(self) -> None:
        """Free the solver's factors."""
        self.solver = self.settings._prepare(self.matrix)

    def test_product_error(self, allowed: Callable[[], float]) -> float:
        """The `error` for products at test points, given a way to find the most that is allowed."""
        return 0.0

    @abstractmethod
    def preconditioned(self, layouts: Layouts, dtype: torch.dtype, costs: Costs) -> Preconditioned:
        """With a layout that is kept, if one suits."""
