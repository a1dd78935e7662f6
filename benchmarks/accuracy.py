"""Our answers at the default settings, against float64 Cholesky on every data set."""

import torch
from exact import exact_posterior
from harness import Table, run
from problems import HYPERPARAMETERS, chosen, load

from gpytorch_adasap import adasap


@torch.no_grad()
def predictions(arguments):
    """8,000 rows and up to 2,000 test points. The mean's error is in posterior standard deviations."""
    table = Table()
    for name in chosen(arguments, *HYPERPARAMETERS):
        data = load(arguments.data, name, arguments.rows or 8000)
        (mean, variance), noise = exact_posterior(data), data.hyper["noise"]
        with adasap(seed=0, min_size=0) as solves:
            found = data.model()(data.x_test)
        shifts, errors = (found.mean - mean).abs() / variance.sqrt(), (found.variance / variance - 1).abs()
        gap = data.nll(found.mean, found.variance + noise) - data.nll(mean, variance + noise)
        table.add(
            {
                "data": name,
                "passes": round(solves.reports[0].passes),
                "mean error, median": f"{shifts.median():.4f}",
                "99th percentile": f"{shifts.quantile(0.99):.3f}",
                "variance error, median": f"{errors.median():.1%}",
                "95th percentile": f"{errors.quantile(0.95):.1%}",
                "NLL difference": f"{gap:+.4f}",
            }
        )


if __name__ == "__main__":
    run(__doc__, predictions)
