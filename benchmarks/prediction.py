"""Time and memory of predictions, beside stock GPyTorch."""

import statistics

import gpytorch
import torch
from harness import Table, clock, dense_pass_seconds, isolated, run, thrice, time_in
from problems import chosen, load

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.backends.cpu._backend import CpuBackend
from gpytorch_adasap.solvers import Adasap
from gpytorch_adasap.solvers._recurrence import Recurrence

CHECKED = 128  # Test points whose variances are compared with exact ones.


@torch.no_grad()
def _predict(folder, name, rows, test_rows, ours, variances):
    data = load(folder, name, rows, test_rows)
    model, skip = data.model(), gpytorch.settings.skip_posterior_variances
    if name == "protein":  # Stock code's ARD Matérn holds four dense matrices, which do not fit in 24 GB.
        lengthscales = torch.tensor(data.hyper["lengthscale"])
        model.set_train_data(data.x / lengthscales)
        model.covar_module.base_kernel = gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=1.0)
        data.x_test = data.x_test / lengthscales
    with adasap(seed=0, min_size=0 if ours else 10**12):
        with clock() as mean_time, skip():
            mean = model(data.x_test).mean
        figures = {"test RMSE": f"{data.rmse(mean):.4f}", "mean, s": mean_time.seconds}
        if variances:
            model = data.model() if ours else model  # Ours starts afresh, so that one solve serves both.
            with clock() as variance_time, gpytorch.settings.fast_pred_var():
                figures["variances"] = model(data.x_test).variance[:CHECKED].tolist()
            figures["with variances, s"] = mean_time.seconds * (not ours) + variance_time.seconds
    return figures


@torch.no_grad()
def against_stock(arguments):
    """The mean at 4,000 test points, and on kin40k the variance too. Stock code uses `fast_pred_var`."""
    table = Table()
    for name in chosen(arguments, "kin40k", "protein"):
        rows, variances = arguments.rows or {"protein": 40_000}.get(name, 36_000), name != "protein"
        problem = arguments.data, name, rows, 4000
        sides = {
            "ours": thrice(_predict, *problem, True, variances),
            "stock": isolated(_predict, *problem, False, variances),
        }
        if variances:
            data = load(*problem)
            with adasap(exact_variances=True, seed=0):
                exact = data.model()(data.x_test[:CHECKED]).variance
        for code, figures in sides.items():
            if "variances" in figures:
                figures["variance error"] = (
                    f"{(torch.tensor(figures.pop('variances')) / exact - 1).abs().median():,.1%}"
                )
            table.add({"data": name, "rows": rows, "code": code} | figures)
        ratios = {
            task: f"{sides['stock'][task] / statistics.median(seconds):.1f}×"
            for task, seconds in sides["ours"].items()
            if task.endswith(", s") and task in sides["stock"]
        }
        table.add({"data": name, "code": "speed-up"} | ratios)


@torch.no_grad()
def _solve_with_skipping(folder, name, rows, test_rows):
    data = load(folder, name, rows, test_rows)
    before = dense_pass_seconds(data)
    with adasap(seed=0, min_size=0, solver=Adasap()) as solves, time_in(Recurrence, "step") as products:
        mean = data.model()(data.x_test).mean
    report, dense_pass = solves.reports[0], (before + dense_pass_seconds(data)) / 2
    return {
        "data": name,
        "rows": len(data.x),
        "passes": report.passes,
        "residual": report.residual,
        "seconds": report.seconds,
        "dense pass seconds": dense_pass,
        "a pass's products": products.seconds / report.passes / dense_pass,
        "whole solve": report.seconds / dense_pass,
        "RMSE": data.rmse(mean),
    }


def skipping(arguments):
    """Solves, in units of a dense pass that is timed before and after. sst holds out a tenth of its rows."""
    table = Table()
    for name in chosen(arguments, "kin40k", "satellite", "sst"):
        sizes, test_rows = ((81_000, 256_000, 811_925), 90_214) if name == "sst" else ((None,), 2000)
        for rows in [arguments.rows] if arguments.rows else sizes:
            table.add(isolated(_solve_with_skipping, arguments.data, name, rows, test_rows))


@torch.no_grad()
def profile(arguments):
    """The share of a solve at 36,000 rows that kernel products take, over three seeds."""
    table = Table()
    for name in chosen(arguments, "kin40k", "protein"):
        data, reports = load(arguments.data, name, arguments.rows or 36_000), []
        kernel, noise = data.model().covar_module, data.hyper["noise"]
        with time_in(CpuBackend, "_accumulate") as products:
            for seed in range(3):
                operator = AdasapLinearOperator.from_kernel(kernel, data.x, noise, seed=seed)
                operator.solve(data.y)
                reports += operator.reports
        seconds = sum(report.seconds for report in reports)
        table.add({"data": name, "seconds": seconds / 3, "in products": f"{products.seconds / seconds:.0%}"})


if __name__ == "__main__":
    run(__doc__, against_stock, skipping, profile)
