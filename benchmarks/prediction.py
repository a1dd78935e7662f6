"""Time and memory of predictions, beside stock GPyTorch."""

import statistics

import gpytorch
import torch
from harness import Table, clock, isolated, run, thrice
from problems import chosen, load

from gpytorch_adasap import adasap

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


if __name__ == "__main__":
    run(__doc__, against_stock)
