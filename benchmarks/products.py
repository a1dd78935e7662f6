"""Kernel products: the fused loops beside KeOps and GEMM, and what skipping far tiles saves."""

import os
import subprocess
import sys
import tempfile

import gpytorch
import numpy as np
import torch
from harness import Table, best_seconds, run
from problems import load

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.kernels._describe import describe
from gpytorch_adasap.kernels._keops import KeOpsEngine
from gpytorch_adasap.solvers._blocks import tree_leaves

CASES = [(1.5, 2, 1), (None, 8, 1), (1.5, 9, 1), (2.5, 36, 1), (2.5, 66, 1), (None, 8, 64), (2.5, 10, 64)]


def _rate(engine, points, rhs, repeats):
    """Billions of entries a second."""
    out = points.new_zeros(rhs.shape[1], len(points))
    prepared = engine.prepare(points, torch.float32)
    seconds = best_seconds(lambda: engine.accumulate(out, prepared, points[: len(rhs)], rhs, 0.0), repeats)
    return len(points) * len(rhs) / seconds / 1e9


@torch.no_grad()
def rates(arguments):
    """32,768 × 2,048 entries in float32. The GEMM share counts only the two flops an entry and column."""
    square, table = torch.randn(3, 2048, 2048), Table()
    for nu, dims, columns in CASES:
        kernel = gpytorch.kernels.MaternKernel(nu) if nu else gpytorch.kernels.RBFKernel()
        function, x, hyperparameters = describe(kernel(torch.randn(32_768, dims) / dims**0.5))
        points, coefficients = function.embed(x, hyperparameters, x.mean(0))
        rhs = torch.randn(2048, columns)
        ours = _rate(function.engine(coefficients, x.device), points, rhs, 10)
        row = {
            "kernel": f"Matérn-{2 * nu:.0f}/2" if nu else "RBF",
            "d": dims,
            "columns": columns,
            "ours": ours,
        }
        if columns == 1:
            keops = _rate(KeOpsEngine(function.layout, coefficients), points, rhs, 2)
            table.add(row | {"KeOps": keops, "ratio": round(ours / keops)})
        else:
            gemm = 2 * 2048**3 / best_seconds(lambda: torch.mm(square[0], square[1], out=square[2]), 10) / 1e9
            table.add(row | {"GEMM GFLOP/s": gemm, "share of GEMM": f"{2 * columns * ours / gemm:.0%}"})


@torch.no_grad()
def skipping(arguments):
    """The products of 20 leaves, with and without skipping, at the level that a solve's first pass uses."""
    table = Table()
    for name in arguments.sets or ("satellite", "sst", "kin40k"):
        data = load(arguments.data, name, arguments.rows)
        operator = AdasapLinearOperator.from_kernel(data.model().covar_module, data.x, data.hyper["noise"])
        matrix = operator._systems()[1][0].matrix
        leaves = tree_leaves(matrix.geometry, np.arange(matrix.size), 512, np.random.default_rng(0))
        routes = [matrix.placement.route(leaf) for leaf in leaves[:: len(leaves) // 20]]
        out = matrix.placement.scatter(data.y[:, None])

        def products(negligible, matrix=matrix, routes=routes, out=out):
            for route in routes:
                matrix.subtract_columns(
                    [(out, 1.0)], route, out.take(route).sign(), torch.float32, negligible
                )

        # A fiftieth of the tolerance, over weights whose mean size is that of the targets.
        level = 0.02 * 1e-3 / matrix.size
        dense, skipped = (
            best_seconds(lambda: products(0.0), 5),
            best_seconds(lambda level=level: products(level), 5),
        )
        table.add({"data": name, "rows": matrix.size, "share of a dense pass": f"{skipped / dense:.1%}"})


def compilation(arguments):
    """A first float32 solve in a new process, with numba's cache empty and then filled."""
    script = (
        "import time, torch, gpytorch; from gpytorch_adasap import AdasapLinearOperator as A;"
        "t = time.time();"
        "A.from_kernel(gpytorch.kernels.RBFKernel(), torch.rand(3000, 2), 0.1).solve(torch.rand(3000));"
        "print(time.time() - t)"
    )
    with tempfile.TemporaryDirectory() as cache:
        table, environment = Table(), os.environ | {"NUMBA_CACHE_DIR": cache}
        for state in ("empty", "filled"):
            output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
            table.add({"cache": state, "seconds": float(output.split()[-1])})


if __name__ == "__main__":
    run(__doc__, rates, skipping, compilation)
