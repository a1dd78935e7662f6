"""Saved models: the time of single requests and of a cold start, and the drop-in for scikit-learn."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from harness import Table, clock, isolated, run
from problems import chosen, load
from trial import shrunk

from gpytorch_adasap import adasap, export_mean, load_posterior, save_posterior

REQUESTS = 300
# A server's whole program. It prints the time of its first mean, and of its first variance.
COLD_START = """
import sys, time, torch, problems, gpytorch_adasap as ours
model = (data := problems.Data(*torch.load(sys.argv[1]))).model()
ours.load_posterior(model, sys.argv[2])
with torch.no_grad(), ours.adasap() as run:
    prediction = model(data.x_test[:1])
    print(time.time())
    prediction.variance
    print(time.time(), len(run.reports))
"""


def _milliseconds(answer, points):
    times = []
    for point in points.split(1):
        with clock() as timer:
            answer(point)
        times.append(1000 * timer.seconds)
    return np.array(times[10:])


def _cold_start(*files):
    began, environment = time.time(), os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", COLD_START, *files], env=environment, text=True)
    mean, variance, solves = map(float, output.split()[-3:])
    assert not solves
    return mean - began, variance - began


@torch.no_grad()
def _requests(folder, name, rows):
    data = load(folder, name, rows, REQUESTS)
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch, "data"), Path(scratch, "posterior")
        torch.save(tuple(vars(data).values()), files[0])
        save_posterior(data.model(), files[1], seed=0)
        load_posterior(model := data.model(), files[1])
        starts, size = (
            np.median([_cold_start(*files) for _ in range(shrunk(3, 1))], 0),
            files[1].stat().st_size,
        )
    with adasap() as solves:
        means = _milliseconds(lambda point: model(point).mean, data.x_test)
        variances = _milliseconds(lambda point: model(point).variance, data.x_test)
    return {
        "data": name,
        "rows": len(data.x),
        "file, MB": size / 1e6,
        "mean, ms": np.median(means),
        "with variance, ms": np.median(variances),
        "its 95th percentile": np.quantile(variances, 0.95),
        "solves": len(solves.reports),
        "exported mean, ms": np.median(_milliseconds(export_mean(model), data.x_test[:50])),
        "first mean, s": starts[0],
        "first variance, s": starts[1],
    }


def requests(arguments):
    """A loaded model answers one test row at a time. First answers count from the start of Python."""
    table = Table()
    for name in chosen(arguments, "satellite", "airs", "flights", "kin40k"):
        table.add(isolated(_requests, arguments.data, name, arguments.rows or 100_000))


def _regressor(folder, name, rows, is_ours, tuned):
    """With `tuned`, the kernel is that one, and stays."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    if is_ours:
        from gpytorch_adasap.sklearn import GaussianProcessRegressor
    data = load(folder, name, rows, dtype=torch.float64)
    kernel = tuned or kernels.ConstantKernel() * kernels.Matern(nu=1.5) + kernels.WhiteKernel()
    regressor = GaussianProcessRegressor(kernel, optimizer=None if tuned else "fmin_l_bfgs_b")
    with clock() as fitting:
        regressor.fit(data.x.numpy(), data.y.numpy())
    mean, std = map(torch.from_numpy, regressor.predict(data.x_test.numpy(), return_std=True))
    return {
        "kernel": regressor.kernel_,
        "mean": mean.numpy(),
        "std": std.numpy(),
        "fit, s": fitting.seconds,
        "log likelihood a row": regressor.log_marginal_likelihood_value_ / rows,
        "test NLL": data.nll(mean, std**2),
    }


def scikit_learn(arguments):
    """Both fit a scaled Matérn kernel plus white noise. Errors are against Cholesky with our kernel."""
    table, rows = Table(), arguments.rows or 8000
    for name in chosen(arguments, "protein", "kin40k"):
        ours, stock = (isolated(_regressor, arguments.data, name, rows, own, None) for own in (True, False))
        exact = isolated(_regressor, arguments.data, name, rows, False, ours["kernel"])
        latent = np.sqrt(exact["std"] ** 2 - ours["kernel"].k2.noise_level)
        errors = {
            "mean error": f"{np.median(abs(ours['mean'] - exact['mean']) / latent):.4f}",
            "std error": f"{np.median(abs(ours['std'] / exact['std'] - 1)):.2%}",
        }
        for code, figures, scored in (("ours", ours, exact), ("scikit-learn", stock, stock)):
            row = {"data": name, "rows": rows, "code": code} | {
                key: figures[key] for key in ("fit, s", "memory, GB")
            }
            row |= {
                "log likelihood a row": f"{scored['log likelihood a row']:.4f}",
                "test NLL": f"{figures['test NLL']:.4f}",
            }
            table.add(row | errors if figures is ours else row)


if __name__ == "__main__":
    run(__doc__, requests, scikit_learn)
