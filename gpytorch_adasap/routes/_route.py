"""What a route provides: all that differs between the dense and the near-linear way."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..cells._cells import Cells
from ..matrix._columns import Columns
from ..matrix._dense_product import DenseProduct
from ..solvers._conjugate import ColumnMap
from ..solvers._protocol import Solver
from ..solvers._stopping import Method
from ._layouts import Layouts

SINGULAR_MESSAGE = "The kernel matrix plus noise is singular. Raise the noise's lower bound."


class Preconditioned(NamedTuple):
    """K + D with a preconditioner P, ready for Lanczos to estimate the log-determinant that P misses."""

    logdet: float  # Of P, exactly.
    multiply: ColumnMap
    precondition: ColumnMap
    probes: Columns  # Their covariance is the inverse of `precondition`.
    restore: ColumnMap  # From draws in the coordinates of those three to draws of covariance (K + D)⁻¹.
    patience: float  # Steps, after which the route's next preconditioner is the quicker way.


class Route(ABC):
    """A solver, a product, preconditioners for the log-determinant and cells for variances, on one matrix."""

    # Rows from which a training step should solve for its draws, where it can, in place of a Lanczos run.
    solves_for_draws_from: float
    # For the draws behind variances: how many may share a set of random features, and the precision at which
    # they are first tried at the training rows. Cheaper draws matter only beside a cheap solve.
    draws_of_a_feature_set: int
    draws_dtype: torch.dtype | None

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
    def preconditioners(
        self, layouts: Layouts, signs: Tensor, dtype: torch.dtype, patience: float
    ) -> Iterator[Preconditioned]:
        """To be tried in turn. The solver shares the factors of the last, if it can use them.

        Probes are made from the `signs`. After `patience` steps, another route is the quicker way.
        """

    @abstractmethod
    def cells(self) -> list[Cells]:
        """Of growing size. If there are several, a trial picks among them, and picks the number of draws."""
