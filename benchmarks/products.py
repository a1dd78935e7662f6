"""Kernel products: the fused loops beside KeOps and GEMM, and the time to compile them."""

import os
import subprocess
import sys
import tempfile

import gpytorch
import torch
from harness import Table, best_seconds, run

from gpytorch_adasap.backends._choice import choose_backend
from gpytorch_adasap.backends._keops import KeOpsBackend
from gpytorch_adasap.kernels._describe import describe

CASES = [(1.5, 2, 1), (None, 8, 1), (1.5, 9, 1), (2.5, 36, 1), (2.5, 66, 1), (None, 8, 64), (2.5, 10, 64)]


def _rate(backend, points, rhs, repeats):
    """Billions of entries a second."""
    out = points.new_zeros(rhs.shape[1], len(points))
    accumulate = backend.multiplier(points, torch.float32)
    seconds = best_seconds(lambda: accumulate(out, points[: len(rhs)], rhs, 0.0), repeats)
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
        ours = _rate(choose_backend(function, coefficients, x.device), points, rhs, 10)
        row = {
            "kernel": f"Matérn-{2 * nu:.0f}/2" if nu else "RBF",
            "d": dims,
            "columns": columns,
            "ours": ours,
        }
        if columns == 1:
            keops = _rate(KeOpsBackend(function.formula, coefficients), points, rhs, 2)
            table.add(row | {"KeOps": keops, "ratio": round(ours / keops)})
        else:
            gemm = 2 * 2048**3 / best_seconds(lambda: torch.mm(square[0], square[1], out=square[2]), 10) / 1e9
            table.add(row | {"GEMM GFLOP/s": gemm, "share of GEMM": f"{2 * columns * ours / gemm:.0%}"})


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
    run(__doc__, rates, compilation, needs_data=False)
