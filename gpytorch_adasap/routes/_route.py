"""What a route provides: all that differs between the dense and the near-linear way."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..matrix._columns import Columns
from ..matrix._dense_product import DenseProduct
from ..matrix._matrix import KernelMatrix
from ..policy._precision import SINGULAR_NOISE
from ..solvers._conjugate import ColumnMap
from ..solvers._protocol import Solver
from ..solvers._stopping import Method
from ..support._checks import IndefiniteError
from ._costs import Costs
from ._layouts import Layouts

SINGULAR_MESSAGE = "The kernel matrix plus noise is singular. Raise the noise's lower bound."


class Preconditioned(NamedTuple):
    """K + D with a factor F that nearly whitens it. Lanczos runs on F (K + D) Fᵀ, for what F misses."""

    logdet: float  # Of (FᵀF)⁻¹, exactly.
    product: ColumnMap  # With K + D.
    probes: Callable[[Tensor], Columns]  # Lays out signs, in the same way at every step of training.
    whiten: ColumnMap  # F
    transposed: ColumnMap  # Fᵀ


def check_regular(matrix: KernelMatrix, least_variance: float) -> None:
    """Raises an error if other rows explain some row down to rounding."""
    if matrix.shards.from_first_rank(int(least_variance < SINGULAR_NOISE * matrix.scale)):
        raise IndefiniteError(SINGULAR_MESSAGE)


class Route(ABC):
    """A solver, a product and a preconditioner for the log-determinant, on one matrix."""

    # Rows from which a training step should solve for its draws, where it can, in place of a Lanczos run.
    solves_for_draws_from: float
    shares_passes = True  # Whether a further column costs far less than a solve of its own.
    check_columns = 8  # Of the solve that checks estimated variances.
    surveyed_rows = 1024  # At which the local models of those variances are tried.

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
