"""The time to compile the fused kernel products."""

import os
import subprocess
import sys
import tempfile

from harness import Table, run
from trial import shrunk


def compilation(arguments):
    """A first float32 solve in a new process, with numba's cache empty and then filled."""
    script = (
        "import time, torch, gpytorch; from gpytorch_adasap import AdasapLinearOperator as A;"
        "t = time.time();"
        "A.from_kernel(gpytorch.kernels.RBFKernel(), torch.rand(3000, 2), 0.1).solve(torch.rand(3000));"
        "print(time.time() - t)"
    )
    with tempfile.TemporaryDirectory() as cache:
        table, environment = Table(), os.environ | shrunk({"NUMBA_CACHE_DIR": cache}, {})
        for state in ("empty", "filled")[: shrunk(2, 1)]:
            output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
            table.add({"cache": state, "seconds": float(output.split()[-1])})


if __name__ == "__main__":
    run(__doc__, compilation, needs_data=False)
