"""Problems with up to three inputs, beside GPBoost, which comes with the `benchmarks` extra."""

import statistics

import torch
from harness import Table, clock, isolated, run
from problems import SYNTHETIC, load, synthetic

from gpytorch_adasap import adasap

TEST_ROWS = 10_000
CHECKED = 8  # Test points whose variances are compared with exact ones.


def _data(folder, name, rows):
    return synthetic(name, rows, TEST_ROWS) if name in SYNTHETIC else load(folder, name, rows, TEST_ROWS)


@torch.no_grad()
def _ours(folder, name, rows, variances=False, **options):
    with adasap(**options):  # Loads the compiled loops.
        _ = (small := _data(folder, name, 17_000)).model()(small.x_test[:3000]).variance
    data = _data(folder, name, rows)
    model = data.model()
    with adasap(seed=0, **options) as solves:
        with clock() as mean_time:
            prediction = model(data.x_test)
        with clock() as variance_time:
            variance = prediction.variance if variances else None
    return {
        "mean": prediction.mean.double().numpy(),
        "variance": None if variance is None else variance.double().numpy(),
        "seconds": mean_time.seconds,
        "with variances": mean_time.seconds + variance_time.seconds,
        "reports": solves.reports,
    }


def _gpboost(folder, name, rows, neighbours):
    """The time to build a model with 20 neighbours, and to predict means and variances from `neighbours`."""
    import gpboost

    data = _data(folder, name, rows)
    x, test = ((v.double() / torch.tensor(data.hyper["lengthscale"])).numpy() for v in (data.x, data.x_test))
    with clock() as timer:
        model = gpboost.GPModel(gp_coords=x, cov_fct_shape=1.5, gp_approx="vecchia", num_neighbors=20)
        model.set_prediction_data("order_obs_first_cond_obs_only", neighbours)
        parameters = [data.hyper["noise"], data.hyper["outputscale"], 1.0]
        found = model.predict(
            y=data.y.double().numpy(),
            cov_pars=parameters,
            gp_coords_pred=test,
            predict_var=True,
            predict_response=False,
        )
    return {"mean": found["mu"], "variance": found["var"], "with variances": timer.seconds}


@torch.no_grad()
def _exact(folder, name, rows, checked):
    """From solves 100 times tighter than the default, whose residuals are checked with exact entries."""
    data = _data(folder, name, rows)
    data.x, data.y, data.x_test = data.x.double(), data.y.double(), data.x_test.double()
    with adasap(tolerance=1e-5):
        mean = data.model()(data.x_test).mean
    with adasap(exact_variances=True):
        variance = data.model()(data.x_test[:checked]).variance if checked else None
    return mean.numpy(), variance, data.rmse(mean)


def _distance(found, mean, rmse):
    """From the exact mean, as a share of the test RMSE."""
    return f"{((found['mean'] - mean) ** 2).mean() ** 0.5 / rmse:.2%}"


def against_gpboost(arguments):
    """Means and variances at 10,000 points: 100,000 rows with 200 neighbours, and 250,000 with 40."""
    table = Table()
    for name in arguments.sets or ("sst", "field", "towns"):
        for rows, neighbours in (
            ((arguments.rows, 40),) if arguments.rows else ((100_000, 200), (250_000, 40))
        ):
            problem = arguments.data, name, rows
            mean, variance, rmse = _exact(*problem, CHECKED if rows <= 100_000 else 0)
            sides = {
                "ours": isolated(_ours, *problem, True),
                f"GPBoost, {neighbours}": isolated(_gpboost, *problem, neighbours),
            }
            for code, side in sides.items():
                misses = (
                    None
                    if variance is None
                    else (torch.from_numpy(side["variance"][:CHECKED]) / variance - 1).abs()
                )
                table.add(
                    {
                        "data": name,
                        "rows": rows,
                        "code": code,
                        "mean": side.get("seconds", ""),
                        "with variances": side["with variances"],
                        "draws": side["reports"][-1].columns if "reports" in side else "",
                        "mean's distance": _distance(side, mean, rmse),
                        "variance error, median and largest": ""
                        if misses is None
                        else f"{misses.median():.1%}, {misses.max():.1%}",
                    }
                )


def _solve_row(name, found):
    report = found["reports"][0]
    row = {"data": name, "rows": report.rows, "route": f"{report.solver} on {report.backend}"}
    return row | {
        "passes": report.passes,
        "residual": report.residual,
        "solve": report.seconds,
        "mean": found["seconds"],
    }


def growth(arguments):
    """The mean at 10,000 points, from all rows, and the median of three from a tenth of them."""
    table = Table()
    for name in arguments.sets or ("sst", *SYNTHETIC):
        rows = arguments.rows or (811_925 if name == "sst" else 1_000_000)
        small = statistics.median(_ours(arguments.data, name, rows // 10)["seconds"] for _ in range(3))
        found = isolated(_ours, arguments.data, name, rows, name == "sst")
        more = {
            "from a tenth": small,
            "ratio": found["seconds"] / small,
            "with variances": found["with variances"] if name == "sst" else "",
        }
        table.add(_solve_row(name, found) | more | {"peak GB": found["peak GB"]})


def ten_million(arguments):
    """The mean at 10,000 points. The memory includes the data and its making."""
    table = Table()
    for name in arguments.sets or ("series", "field"):
        found = isolated(_ours, arguments.data, name, arguments.rows or 10_000_000)
        table.add(_solve_row(name, found) | {"peak GB": found["peak GB"]})


if __name__ == "__main__":
    run(__doc__, against_gpboost, growth, ten_million)
