"""Where entering the context starts to pay, which sets the default `min_size`."""

import gpytorch
import torch
from harness import Table, best_seconds, run
from problems import chosen, load

from gpytorch_adasap import adasap


def _solve(data, columns):
    rhs = torch.randn(len(data.x), columns)
    return data.model().covar_module(data.x).add_jitter(data.hyper["noise"]).solve(rhs)


@torch.enable_grad()
def _training_step(data):
    model = data.model().train()
    gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(data.x), data.y).backward()


TASKS = {
    "1 column": lambda data: _solve(data, 1),
    "64 columns": lambda data: _solve(data, 64),
    "mean and variance": lambda data: data.model()(data.x_test).variance,
    "training step": _training_step,
}


@torch.no_grad()
def crossover(arguments):
    """Our time over that of stock code with Cholesky, in float32, with 1,000 test points."""
    table = Table()
    for name in chosen(arguments, "kin40k", "protein"):
        for rows in [arguments.rows] if arguments.rows else (4000, 6000, 8000):
            data, row = load(arguments.data, name, rows, 1000), {"data": name, "rows": rows}
            for label, task in TASKS.items():
                times = []
                for min_size in (0, 10**12):
                    with adasap(min_size=min_size), gpytorch.settings.max_cholesky_size(10**12):
                        times.append(best_seconds(lambda task=task, data=data: task(data), 1))
                row[label] = f"{times[0] / times[1]:.2f}"
            table.add(row)


if __name__ == "__main__":
    run(__doc__, crossover)
