"""`fit` from GPyTorch's starting values: how near it ends to the maximum, and what it costs."""

import copy
import warnings

import exact_fit
import gpytorch
import torch
from harness import Table, clock, isolated, run, short_solves
from problems import chosen, load

from gpytorch_adasap import adasap, fit

SETS = "kin40k protein pol elevators benzene malonaldehyde satellite flights sst sgemm airs".split()  # noqa: SIM905
STOCK_CAP, LONGEST_CAP = 20, 240  # Times our seconds, and seconds.


def _exact_value(data, model):
    return exact_fit.evaluate(data, exact_fit.logarithms(model), model.mean_module.constant.item())[0]


def _fitted(arguments, name):
    data = load(arguments.data, name, arguments.rows or 7600, dtype=torch.float64)
    with short_solves():  # The table says whether it converged.
        report = fit(model := data.unfitted(), seed=0)
    return data, model, report


def against_cholesky(arguments):
    """At 7,600 rows. Exact Newton steps then go on from our result, to the maximum near it."""
    table = Table()
    for name in chosen(arguments, *SETS):
        data, model, report = _fitted(arguments, name)
        value = _exact_value(data, model)
        table.add(
            {
                "data": name,
                "inputs": data.x.shape[1],
                "fit, s": report.seconds,
                "steps": report.steps,
                "converged": "yes" if report.converged else "no",
                "log likelihood": f"{value:.4f}",
                "below the maximum": f"{exact_fit.climb(data, exact_fit.logarithms(model)) - value:.4f}",
                "error of the reported one": f"{report.log_likelihood - value:+.4f}",
                "its standard error": f"{report.log_likelihood_error:.4f}",
            }
        )


def _stock(folder, name, rows, cap):
    from botorch import fit_gpytorch_mll

    data = load(folder, name, rows, dtype=torch.float64)
    model = data.unfitted()
    model.transform_inputs = lambda X: X  # All that BoTorch needs of a plain model.
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with clock() as timer, warnings.catch_warnings(action="ignore"):
        fit_gpytorch_mll(mll, optimizer_kwargs={"timeout_sec": cap})
    return {"seconds": timer.seconds, "value": _exact_value(data, model)}


def against_stock(arguments):
    """The same fits. Stock `fit_gpytorch_mll` is stopped after 20 times our time, or else 4 minutes."""
    table = Table()
    for name in chosen(arguments, *SETS):
        data, model, report = _fitted(arguments, name)
        cap = min(STOCK_CAP * report.seconds, LONGEST_CAP)
        stock = isolated(_stock, arguments.data, name, len(data.y), cap)
        row = {"data": name, "ours, s": report.seconds, "stock, s": stock.get("seconds")}
        if "value" in stock:
            row["ratio"] = "over " * (stock["seconds"] > cap) + f"{stock['seconds'] / report.seconds:.0f}×"
            row["stock's log likelihood, less ours"] = f"{stock['value'] - _exact_value(data, model):+.4f}"
        table.add(row | {"outcome": stock["outcome"]} if "outcome" in stock else row)


def _cost(folder, name, rows):
    data = load(folder, name, rows)
    report = fit(model := data.unfitted(), seed=0)
    with torch.no_grad(), adasap(seed=0, min_size=0) as served:
        rmse = data.rmse(model(data.x_test).mean)
        copy.deepcopy(model)(data.x_test[:10])  # A copy has no solve from the fit.
    first, afresh = served.reports
    return {
        "rows": len(data.y),
        "fit, s": report.seconds,
        "steps": report.steps,
        "mean solve, s": afresh.seconds,
        "fit, in mean solves": f"{report.seconds / afresh.seconds:.1f}",
        "passes of the first prediction": round(first.passes),
        "log likelihood": f"{report.log_likelihood:.4f} ± {report.log_likelihood_error:.4f}",
        "test RMSE": f"{rmse:.4f}",
    }


def cost(arguments):
    """In float32, beside one solve for the mean at the fitted hyperparameters."""
    table, sizes = Table(), {"kin40k": 36_000, "protein": 40_000, "sgemm": 100_000}
    for name in chosen(arguments, "kin40k", "protein", "sgemm", "satellite", "airs"):
        table.add({"data": name} | isolated(_cost, arguments.data, name, arguments.rows or sizes.get(name)))


if __name__ == "__main__":
    run(__doc__, against_cholesky, against_stock, cost)
