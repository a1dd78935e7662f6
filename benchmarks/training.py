"""Unchanged Adam loops on all the data."""

import gpytorch
import torch
from harness import Table, clock, isolated, run
from problems import chosen, load
from trial import shrunk

from gpytorch_adasap import adasap


def _backward(mll):
    loss = -mll(mll.model(*mll.model.train_inputs), mll.model.train_targets)
    loss.backward()
    return loss


def adam(model, steps, rate=0.1, backward=_backward):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    optimiser = torch.optim.Adam(model.parameters(), lr=rate)
    for _ in range(steps):
        optimiser.zero_grad()
        loss = backward(mll)
        optimiser.step()
    model.eval()
    return loss.item()


def _fit(folder, name, rows, code):
    torch.manual_seed(0)
    data = load(folder, name, rows)
    model = data.unfitted()
    with clock() as timer, adasap(min_size=0 if code == "ours" else 10**12):
        adam(model, shrunk(50, 2))
    with torch.no_grad(), adasap(seed=0, min_size=0):
        prediction = model.likelihood(model(data.x_test))
        return {
            "fit, s": timer.seconds,
            "test RMSE": f"{data.rmse(prediction.mean):.4f}",
            "test NLL": data.nll(prediction.mean, prediction.variance),
            "noise": model.likelihood.noise.item(),
        }


def against_stock(arguments):
    """50 Adam steps at 8,000 rows from GPyTorch's starting values. Our predictions score both fits."""
    table, rows = Table(), arguments.rows or 8000
    for name in chosen(arguments, "kin40k", "protein"):
        for code in ("ours", "stock"):
            figures = isolated(_fit, arguments.data, name, rows, code)
            table.add({"data": name, "rows": rows, "code": code} | figures)


def step_costs(arguments):
    """A likelihood with its gradient, in mean solves: the first, the second, and the mean of four more."""
    table = Table()
    for name in chosen(arguments, "kin40k", "protein", "sgemm", "airs"):
        data, seconds = load(arguments.data, name, arguments.rows or 20_000), []
        model = data.model()

        def timed(mll, seconds=seconds):
            with clock() as timer:
                loss = _backward(mll)
            seconds.append(timer.seconds)
            return loss

        with adasap(seed=0, min_size=0):
            with torch.no_grad(), clock() as mean:
                model(data.x_test[:10])
            adam(model, 6, 0.03, timed)
        ratios = {"first step": seconds[0], "second": seconds[1], "later": sum(seconds[2:]) / 4}
        row = {"data": name, "rows": len(data.y), "mean, s": mean.seconds}
        table.add(row | {step: f"{own / mean.seconds:.1f}×" for step, own in ratios.items()})


if __name__ == "__main__":
    run(__doc__, step_costs, against_stock)
