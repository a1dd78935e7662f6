"""Time and memory of predictions, beside stock GPyTorch."""

import cProfile
import pstats

import gpytorch
import torch
from harness import Table, best_seconds, clock, isolated, run
from problems import load

from gpytorch_adasap import AdasapLinearOperator, adasap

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
    with adasap(seed=0, min_size=0 if ours else 10**12) as solves:
        with clock() as mean_time, skip():
            mean = model(data.x_test).mean
        figures = {"mean seconds": mean_time.seconds, "RMSE": data.rmse(mean)}
        figures["passes"] = solves.reports[0].passes if ours else "-"
        if variances:
            with clock() as variance_time, gpytorch.settings.fast_pred_var():
                figures["variances"] = model(data.x_test).variance[:CHECKED].tolist()
            figures["mean and variance seconds"] = mean_time.seconds + variance_time.seconds
    return figures


@torch.no_grad()
def against_stock(arguments):
    """The mean at 4,000 test points, and on kin40k the variance too. Stock code uses `fast_pred_var`."""
    table = Table()
    for name in arguments.sets or ("kin40k", "protein"):
        rows, variances = arguments.rows or {"kin40k": 36_000}.get(name, 40_000), name == "kin40k"
        if variances:
            data = load(arguments.data, name, rows, 4000)
            with adasap(exact_variances=True, seed=0):
                exact = data.model()(data.x_test[:CHECKED]).variance
        for ours in (True, False):
            figures = isolated(_predict, arguments.data, name, rows, 4000, ours, variances)
            if "variances" in figures:
                figures["median variance error"] = (
                    f"{(torch.tensor(figures.pop('variances')) / exact - 1).abs().median():.1%}"
                )
            table.add({"data": name, "code": "ours" if ours else "stock"} | figures)


def memory(arguments):
    """200,000 rows of sst and 50,000 test points: the mean alone, then with variances."""
    for variances in (False, True):
        figures = isolated(
            _predict, arguments.data, "sst", arguments.rows or 200_000, 50_000, True, variances
        )
        figures.pop("variances", None)
        Table().add(figures)


@torch.no_grad()
def _solve_sst(folder, rows):
    data = load(folder, "sst", rows, 90_214)
    model = data.model()
    with adasap(seed=0) as solves:
        mean = model(data.x_test).mean
    report = solves.reports[0]
    # Long lengthscales leave nothing to skip, at the same cost an entry.
    model.covar_module.base_kernel.lengthscale = 100.0
    strip = AdasapLinearOperator.from_kernel(model.covar_module, data.x, 0.0)._kernel[:4096]
    dense_pass = best_seconds(lambda: strip @ data.y) * len(data.x) / 4096
    return {
        "rows": len(data.x),
        "passes": report.passes,
        "residual": report.residual,
        "seconds": report.seconds,
        "dense pass seconds": dense_pass,
        "in dense passes": report.seconds / dense_pass,
        "RMSE": data.rmse(mean),
    }


def all_of_sst(arguments):
    """A tenth of sst is held out. A dense pass is timed on 4,096 of its rows, and scaled up."""
    table = Table()
    for rows in [arguments.rows] if arguments.rows else (81_000, 256_000, 811_925):
        table.add(isolated(_solve_sst, arguments.data, rows))


@torch.no_grad()
def profile(arguments):
    """The share of a solve at 36,000 rows that the compiled product loop takes."""
    table = Table()
    for name in arguments.sets or ("kin40k", "protein"):
        data = load(arguments.data, name, arguments.rows or 36_000)
        operator = AdasapLinearOperator.from_kernel(
            data.model().covar_module, data.x, data.hyper["noise"], seed=0
        )
        with cProfile.Profile(builtins=False) as profiler:
            operator.solve(data.y)
        inside = sum(
            row[3]
            for (_, _, function), row in pstats.Stats(profiler).stats.items()
            if function == "accumulate"
        )
        seconds = operator.reports[0].seconds
        table.add({"data": name, "seconds": seconds, "in products": f"{inside / seconds:.0%}"})


if __name__ == "__main__":
    run(__doc__, against_stock, memory, all_of_sst, profile)
