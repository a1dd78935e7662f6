"""Measures the cost model's rates, and prints each beside the one in `gpytorch_adasap/policy/_rates.py`."""

import gpytorch
import numpy as np
import torch
from harness import Table, best_seconds, run, time_in

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.backends.split._cloud import Box, Cloud
from gpytorch_adasap.backends.split._grid import GridSums
from gpytorch_adasap.backends.split._parts import Parts
from gpytorch_adasap.backends.split._plan import _PANEL, Plan, grid_shape
from gpytorch_adasap.backends.split._product_sums import Layout
from gpytorch_adasap.backends.split._profile import Profile
from gpytorch_adasap.backends.split._sums import RadialSums
from gpytorch_adasap.backends.split._terms import Term
from gpytorch_adasap.kernels._formula import MATERN32
from gpytorch_adasap.matrix._matrix import KernelMatrix
from gpytorch_adasap.policy._rates import RATES
from gpytorch_adasap.solvers import Vecchia
from gpytorch_adasap.solvers._cholesky import CholeskyFactor

MANY = 64  # Columns, beside one, from which a rate for each column follows.
REACH = 30.0  # Of a Matérn-3/2 profile.


def _nanoseconds(work):
    work()  # It may compile.
    return 1e9 * best_seconds(work)


def _system(rows, inputs, lengthscale, **options):
    kernel = gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=lengthscale)
    return AdasapLinearOperator.from_kernel(kernel, torch.rand(rows, inputs), 0.05, **options)._systems()[1][
        0
    ]


def _columns(system, count):
    return system.matrix.placement.scatter(torch.randn(system.size, count))


def _fixed_and_each(cost):
    """From the cost of so many columns, the part that they share and that of each."""
    one, many = cost(1), cost(MANY)
    return one - (each := (many - one) / (MANY - 1)), each


def _dense(rows):
    def entries(system, count):
        columns = _columns(system, count)
        return _nanoseconds(lambda: system.route.product(columns, torch.float32)) / system.size**2

    def blocks(count):
        """A solve with its set-up, less its products."""
        own = _system(rows, 6, 1.0)
        with time_in(KernelMatrix, "subtract_columns") as products:
            report = own.solve(torch.randn(rows, count), "solve").report
        return 1e9 * (report.seconds - products.seconds) / report.passes / rows

    compiled = _system(rows, 6, 1.0)
    found = _fixed_and_each(lambda count: entries(compiled, count)) + _fixed_and_each(blocks)
    uncompiled = entries(_system(rows // 4, 6, 1.0, backend="torch"), 1)
    return dict(zip(("entry", "entry_column", "blocks", "blocks_column"), found, strict=True)) | {
        "uncompiled_entry": uncompiled
    }


def _cholesky(rows):
    matrix, factors = _system(rows, 6, 1.0).matrix, []
    factorising = 1e9 * best_seconds(lambda: factors.append(CholeskyFactor(matrix)), 1)
    reading = _nanoseconds(lambda: factors[0].solve(torch.randn(rows, 1).double()))
    return {"operation": factorising / (rows**3 / 3), "reading": reading / rows**2}


def _vecchia(rows):
    def planning():
        small = _system(500, 2, 0.1, solver=Vecchia())
        small.solve(torch.randn(500, 1), "solve")

    system, rng = _system(rows, 2, 0.01, solver=Vecchia()), np.random.default_rng(0)
    solver, columns = system.route.solver, _columns(system, 8)
    return {
        "planning": _nanoseconds(planning),
        "sparse_factor": _nanoseconds(lambda: solver.factorise(None, rng)) / rows,
        "preconditioning": _nanoseconds(lambda: solver.factor.precondition(columns)) / (8 * rows),
    }


def _grid_product(rows, axes, side):
    """Its time and the cells of its grid, for points in a box of so many cells a side."""
    cloud = Cloud(side * np.random.default_rng(0).random((rows, axes)), None, REACH, False)
    box, points, vector = cloud.boxes[0], cloud.sources.points, np.ones((1, rows))
    sums = GridSums(
        points, points, Plan(0.0, box, Parts(Profile(MATERN32), 0.0), 1.0, REACH), 1.0, 1e-3, torch.float32
    )
    cells = sum(grid_shape(box.high - box.low, 1.0, REACH)).prod()
    return _nanoseconds(lambda: sums.add(np.zeros_like(vector), vector, -1)), cells


def _near_product(rows, radius, outliers=0):
    """Its time for each row, on a line with one point to a unit."""
    cloud = Cloud(np.arange(float(rows))[:, None], None, REACH, True)
    low, high, _ = cloud.boxes[0]
    plan = Plan(0.0, Box(low + outliers, high, outliers), Parts(Profile(MATERN32), radius), 0.0, radius)
    sums, vector = RadialSums(Term(1.0, Profile(MATERN32), [0]), cloud, plan, 1e-3), np.ones((1, rows))
    return _nanoseconds(lambda: sums.add(np.zeros_like(vector), vector)) / rows


def _folding(rows, features=16):
    """Where every row has a place and a level of its own."""
    own, table = torch.arange(rows), torch.ones(features, rows).double()
    layout = Layout(own, own, own, own, room=0)
    return _nanoseconds(lambda: layout.unfolded(layout.folded(table[0], table), table)) / (2 * table.numel())


def _split(rows, entry):
    line, cube = (_grid_product(rows, axes, 8)[0] / (2 * rows) for axes in (1, 3))
    convolving, cells = _grid_product(1000, 2, 1000)
    short, long = _near_product(rows, 4.0), _near_product(rows, 20.0)
    near = (long - short) / 32  # Each row meets twice the radius more.
    return {
        "spline_point": line - (cube - line) / 63,
        "spline_line": (cube - line) / 63,
        "grid_byte": convolving / (4 * cells),
        "near_entry": near - entry,
        "near_row": short - near * (8 + 1.1 * _PANEL),
        "sorting_out": (_near_product(rows, 4.0, outliers=1) - short) / 2,
        "folding": _folding(rows),
    }


@torch.no_grad()
def rates(arguments):
    """Nanoseconds. The dense rates are taken on `--rows` rows, and the others on 20 times as many."""
    rows, table = arguments.rows or 10_000, Table()
    found = _dense(rows) | _cholesky(rows) | _vecchia(20 * rows)
    found |= _split(20 * rows, found["entry"])
    for name, assumed in RATES._asdict().items():
        table.add({"rate": name, "assumed": assumed, "measured": float(found[name])})


if __name__ == "__main__":
    run(__doc__, rates, needs_data=False, trial_rows=2000)
