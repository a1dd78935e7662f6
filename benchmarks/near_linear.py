"""Problems with up to three inputs, beside GPBoost, which comes with the `benchmarks` extra."""

import statistics

import numpy as np
import torch
from harness import Table, clock, isolated, run, thrice, variance_report
from problems import SYNTHETIC, chosen, load, synthetic
from trial import shrunk

from gpytorch_adasap import adasap

TEST_ROWS = 10_000
CHECKED = 8  # Test points whose variances are compared with exact ones.


def _data(folder, name, rows):
    return (
        synthetic(name, rows, shrunk(TEST_ROWS, 100))
        if name in SYNTHETIC
        else load(folder, name, rows, TEST_ROWS)
    )


@torch.no_grad()
def _ours(folder, name, rows, variances=False):
    with adasap(min_size=0):  # Loads the compiled loops.
        _ = (small := _data(folder, name, shrunk(17_000, rows))).model()(small.x_test[:3000]).variance
    data = _data(folder, name, rows)
    model = data.model()
    with adasap(seed=0, min_size=0) as solves:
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
        "sites": variance_report(solves).sites if variances else None,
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
    with adasap(tolerance=1e-5, min_size=0):
        mean = data.model()(data.x_test).mean
    with adasap(exact_variances=True, min_size=0):
        variance = data.model()(data.x_test[:checked]).variance if checked else None
    return mean.numpy(), variance, data.rmse(mean)


def _distance(found, mean, rmse):
    """From the exact mean, as a share of the test RMSE."""
    return f"{((found['mean'] - mean) ** 2).mean() ** 0.5 / rmse:.2%}"


def against_gpboost(arguments):
    """Means and variances at 10,000 points: 100,000 rows with 200 neighbours, and 250,000 with 40."""
    table = Table()
    for name in chosen(arguments, "sst", "field", "towns", stand_in="field"):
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
                        "mean and variances, s": side["with variances"],
                        "sites": side.get("sites"),
                        "distance": _distance(side, mean, rmse),
                        "variance error": None if misses is None else f"{misses.median():.1%}",
                    }
                )


def _mean(folder, name, rows, variances):
    found = _ours(folder, name, rows, variances)
    report = found["reports"][0]
    figures = {"data": name, "rows": rows, "passes": round(report.passes), "solve, s": report.seconds}
    return (
        figures
        | {"mean, s": found["seconds"]}
        | ({"with variances, s": found["with variances"]} if variances else {})
    )


def growth(arguments):
    """The mean at 10,000 points, from all rows, over the median of three from a tenth of them."""
    table = Table()
    for name in chosen(arguments, "sst", "series", "field", "towns", stand_in="field"):
        rows, is_headline = arguments.rows or (811_925 if name == "sst" else 1_000_000), name == "sst"
        small = statistics.median(_ours(arguments.data, name, rows // 10)["seconds"] for _ in range(3))
        found = (thrice if is_headline else isolated)(_mean, arguments.data, name, rows, is_headline)
        table.add(found | {"cost of ten times the rows": f"{np.median(found['mean, s']) / small:.1f}×"})


def ten_million(arguments):
    """The mean at 10,000 points. The memory includes the data and its making."""
    table = Table()
    for name in chosen(arguments, "series", "field"):
        table.add(
            (thrice if name == "field" else isolated)(_mean, None, name, arguments.rows or 10_000_000, False)
        )


if __name__ == "__main__":
    run(__doc__, against_gpboost, growth, ten_million)
