"""Our answers at the default settings, against float64 Cholesky on every data set."""

import copy

import gpytorch
import torch
from exact import exact_backward, exact_posterior
from harness import Table, run
from problems import load, names

from gpytorch_adasap import adasap


@torch.no_grad()
def predictions(arguments):
    """8,000 rows and up to 2,000 test points. The mean's error is a share of Cholesky's test RMSE."""
    table = Table()
    for name in arguments.sets or names(arguments.data):
        data = load(arguments.data, name, arguments.rows or 8000)
        (mean, variance), noise = exact_posterior(data), data.hyper["noise"]
        with adasap(seed=0) as solves:
            found = data.model()(data.x_test)
        errors = (found.variance / variance - 1).abs()
        gap = data.nll(found.mean, found.variance + noise) - data.nll(mean, variance + noise)
        table.add(
            {
                "data": name,
                "passes": solves.reports[0].passes,
                "mean error": f"{(found.mean - mean).square().mean().sqrt() / data.rmse(mean):.2%}",
                "variance error, median": f"{errors.median():.1%}",
                "95th percentile": f"{errors.quantile(0.95):.1%}",
                "NLL difference": f"{gap:+.4f}",
            }
        )


def fits(arguments):
    """`fit_gpytorch_mll` on a default SingleTaskGP at 2,500 rows, in nats a row by Cholesky."""
    from botorch import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize

    def mll_of(model):
        return gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())

    def score(model):
        return mll_of(model)(model(*model.train_inputs), model.train_targets).item()

    def fit_by_cholesky(mll):
        def closure():
            mll.zero_grad()
            return exact_backward(mll), [parameter.grad for parameter in mll.parameters()]

        fit_gpytorch_mll(mll, closure=closure)

    table = Table()
    for name in arguments.sets or names(arguments.data):
        data = load(arguments.data, name, arguments.rows or 2500, dtype=torch.float64)
        ours = SingleTaskGP(data.x, data.y[:, None], input_transform=Normalize(data.x.shape[1]))
        stock = copy.deepcopy(ours)
        with adasap(min_size=0, seed=0) as solves:
            fit_gpytorch_mll(mll_of(ours))
            estimate = score(ours)
        fit_by_cholesky(mll_of(stock))
        table.add(
            {
                "data": name,
                "stock fit": score(stock),
                "ours less stock": f"{score(ours) - score(stock):+.4f}",
                "error of our value": f"{estimate - score(ours):+.4f}",
                "our evaluations": len(solves.reports),
            }
        )


if __name__ == "__main__":
    run(__doc__, predictions, fits)
