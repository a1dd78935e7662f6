"""One GPU: kernel products, predictions and fits beside stock code and Cholesky, variances, and routes."""

import gc
import math
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import gpytorch
import torch
from exact import exact_posterior
from harness import Table, best_seconds, clock, run
from problems import chosen, load
from trial import shrunk
from variances import CHECKED, LARGE_SETS, SETS, errors_and_times, exact_columns, rate_of_points
from whole_job import SETS as JOB_SETS
from whole_job import job

from gpytorch_adasap import adasap
from gpytorch_adasap.backends._choice import choose_backend
from gpytorch_adasap.kernels._describe import describe
from gpytorch_adasap.solvers import Adasap, Vecchia

TEST_ROWS, WARM_UP_ROWS = 4000, 8000
CHOLESKY_UP_TO = 60_000  # Rows, at which the dense float64 matrix takes 29 GB.


def _on_gpu(arguments, name, rows=None):
    return load(arguments.data, name, arguments.rows or rows, TEST_ROWS).to("cuda", torch.float32)


def _first_rows(data, rows=WARM_UP_ROWS):
    return replace(data, x=data.x[:rows], y=data.y[:rows])


@contextmanager
def _with_peak(figures):
    gc.collect()
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    try:
        yield
        figures["GPU memory, GB"] = torch.cuda.max_memory_allocated() / 1e9
    except torch.OutOfMemoryError:
        figures["GPU memory, GB"] = "ran out"


def _product_rates(kernel, inputs, dtype, rows):
    function, x, hyperparameters = describe(kernel.cuda()(torch.randn(rows, inputs).cuda() / inputs**0.5))
    points, coefficients = function.embed(x, hyperparameters, x.mean(0))
    backend, sources = choose_backend(function, coefficients, x.device), points[:4096]
    accumulate, rates = backend.multiplier(points, dtype), {}
    for columns in (1, 8, 64, 128):
        out, rhs = points.new_zeros(columns, rows), points.new_ones(len(sources), columns).normal_()
        rates[columns] = best_seconds(lambda out=out, rhs=rhs: accumulate(out, sources, rhs, 0.0), 4)
    left = points.new_ones(rows, 8).normal_()
    rates["gradient"] = best_seconds(lambda: backend.gradient(points, sources, left, left[:4096], dtype, 0.0))
    assert backend.name == "triton"
    return {str(name): rows * len(sources) / seconds / 1e9 for name, seconds in rates.items()}


@torch.no_grad()
def products(arguments):
    """Billions of entries a second, by the number of columns, for 2²⁰ × 4,096 entries."""
    table, kernels = Table(), gpytorch.kernels
    for name, kernel, inputs, dtype in (
        ("RBF", kernels.RBFKernel(), 8, torch.float32),
        ("RBF", kernels.RBFKernel(), 8, torch.float64),
        ("Matérn-5/2", kernels.MaternKernel(), 66, torch.float32),
        ("RBF + Matérn-5/2", kernels.RBFKernel() + kernels.MaternKernel(), 4, torch.float32),
    ):
        rates = _product_rates(kernel, inputs, dtype, arguments.rows or 1 << 20)
        table.add({"kernel": name, "inputs": inputs, "dtype": str(dtype).removeprefix("torch.")} | rates)


@torch.no_grad()
def _predict(data, code):
    """The figures, the mean and the latent variance."""
    model, figures, mean, variance = data.model(), {}, None, None
    with _with_peak(figures), adasap(seed=0, progress=False, min_size=0) if code == "ours" else nullcontext():
        if code == "Cholesky":
            with clock() as both:
                mean, variance = exact_posterior(data, strip=4096)
            figures["with variances, s"] = both.seconds
        else:
            with clock() as first, gpytorch.settings.skip_posterior_variances():
                mean = model(data.x_test).mean
            with clock() as second, gpytorch.settings.fast_pred_var():
                variance = model(data.x_test).lazy_covariance_matrix.diagonal()
            figures |= {"mean, s": first.seconds, "with variances, s": first.seconds + second.seconds}
    return figures, mean, variance


def _compare_predictions(data, codes):
    """A row of figures for each code. Errors are medians, and the mean's is in posterior deviations."""
    is_checked = len(data.x) <= CHOLESKY_UP_TO
    for code in codes if is_checked else ["ours"]:
        _predict(_first_rows(data), code)  # It may compile.
        figures, mean, variance = _predict(data, code)
        if variance is not None:
            figures["test RMSE"] = f"{data.rmse(mean):.4f}"
        if code == "Cholesky":
            exact_mean, exact_variance = mean, variance
        elif is_checked and variance is not None:
            figures["mean's error"] = float(((mean - exact_mean) / exact_variance.sqrt()).abs().median())
            figures["variance error"] = f"{(variance / exact_variance - 1).abs().median():,.1%}"
        yield {"code": code} | figures


def prediction(arguments):
    """Means and variances at 4,000 points. Cholesky is a dense one in float64, and the reference."""
    table = Table()
    for name in chosen(arguments, "kin40k", "protein", "flights", "cube"):
        data = _on_gpu(arguments, name, 1_000_000)
        rows = sorted(
            _compare_predictions(data, ["Cholesky", "ours", "stock"]), key=lambda row: row["code"] != "ours"
        )
        for row in rows:
            table.add({"data": name, "rows": len(data.x), "code": None, "mean, s": None} | row)


def _exact_variances(data):
    if len(data.x) <= CHOLESKY_UP_TO:
        return exact_posterior(data, strip=4096)[1]
    return exact_columns(data.model(), data.x_test[: CHECKED if len(data.x) < 500_000 else CHECKED // 4])


def variance_errors(arguments):
    """Every data set with all its rows, against Cholesky or else exact columns."""
    table = Table()
    for name in chosen(arguments, *SETS, *LARGE_SETS):
        data = _on_gpu(arguments, name)
        # It may compile, and needs no reference.
        errors_and_times(name, _first_rows(data, CHOLESKY_UP_TO), lambda own: own.y[:1])
        table.add(errors_and_times(name, data, _exact_variances))


def many_points(arguments):
    """Variances at a million points beside the held-out rows."""
    table = Table()
    for name in chosen(arguments, "satellite", "kin40k"):
        data, peak = _on_gpu(arguments, name), {}
        rate_of_points(name, data, TEST_ROWS)  # It may compile.
        with _with_peak(peak):
            figures = rate_of_points(name, data, 1_000_000)
        table.add(figures | peak)


def whole_job(arguments):
    """A fit from GPyTorch's starting values, then means and variances at 2,000 points, as on a CPU."""
    table = Table()
    for name in chosen(arguments, *JOB_SETS):
        data = load(arguments.data, name, arguments.rows).to("cuda")
        for code in ("ours", "tutorial"):
            for _ in range(shrunk(1, 0)):
                job(_first_rows(data), code, 0.5)  # It may compile.
            with _with_peak(figures := {}):
                figures |= job(data, code, math.inf)
            if "test NLL" in figures:
                table.add({"data": name, "rows": len(data.x), "code": code} | figures)


@torch.no_grad()
def routes(arguments):
    """The mean's solve by each route, and the one that the cost model takes."""
    table = Table()
    for name in chosen(arguments, "satellite", "sst", "field", stand_in="field"):
        for rows in {"sst": (100_000, None), "field": (300_000, 1_500_000)}.get(name, (None,)):
            data = _on_gpu(arguments, name, rows)
            row = {"data": name, "rows": len(data.x)}
            for solver in (Adasap(), Vecchia()):
                for own in (_first_rows(data), data):
                    with adasap(solver=solver, seed=0, progress=False, min_size=0) as solves:
                        (model := own.model())(own.x_test[:10])
                row[f"{type(solver).__name__}, s"] = solves.reports[0].seconds
            with adasap(seed=0, progress=False, min_size=0) as solves:
                model(data.x_test[:10])
            table.add(row | {"default": solves.reports[0].solver, "default, s": solves.reports[0].seconds})


if __name__ == "__main__":
    if not torch.cuda.device_count():
        raise SystemExit("No GPU is visible.")
    run(__doc__, products, prediction, variance_errors, many_points, whole_job, routes)
