"""The paper's comparison of solvers: test RMSE and NLL against time, with our default beside them."""

import math
import time
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import torch
from harness import Table, clock, run, short_solves
from problems import chosen, load
from results import curve
from trial import shrunk

from gpytorch_adasap import AdasapLinearOperator, fit_on_subsets
from gpytorch_adasap.solvers import PCG, SDD, Adasap, _solve

SAMPLES = 64
PASSES = {"benzene": 50, "malonaldehyde": 50}  # As in the paper. Others get the 20 of its largest sets.
DIVERGED = 1e3  # A relative residual.
SOLVERS = {
    "our default": Adasap(),
    "ADASAP": Adasap.paper(),
    "SAP": Adasap.paper(preconditioner="exact", acceleration="none"),
    "ADASAP-I": Adasap.paper(preconditioner="identity"),
    **{f"SDD-{step}": SDD(step_size=step) for step in (1, 10, 100)},
    "PCG": PCG(),
    "PCG, rank 1,000": PCG(rank=1000),
}


def by_the_papers_recipe(folder, name, rows):
    """Nine tenths of the rows train. The hyperparameters come from fewer and smaller subsets than its own."""
    data = load(folder, name, rows, min(4000, len(load(folder, name, rows, 0).y) // 10))
    if name in PASSES:
        data.hyper = data.hyper | {"kernel": "matern52"}
    model = data.unfitted()
    model.mean_module.requires_grad_(False)
    model.covar_module.base_kernel.lengthscale = data.x.shape[1] ** 0.5
    fit_on_subsets(model, subset_size=2000, num_centroids=shrunk(3, 1), steps=shrunk(50, 2), seed=0)
    return replace(data, hyper=data.hyper | model.hyperparameters_by_name())


@torch.no_grad()
def _history(data, solver, passes):
    """Passes, seconds, RMSE and NLL after each pass. The mean and the samples are solved together."""
    kernel, noise, rng = data.model().covar_module, data.hyper["noise"], np.random.default_rng(0)
    operator = AdasapLinearOperator.from_kernel(
        kernel, data.x, noise, solver=solver, seed=0, max_passes=passes, progress=False
    )
    (system,) = operator._systems()[1]
    test, _ = system.function.embed(data.x_test, operator._kernel.hyperparameters, system.origin)
    prior, white = system.prior_draws(SAMPLES, rng), rng.standard_normal((len(data.x), SAMPLES))
    observed = prior(system.points) + noise**0.5 * torch.from_numpy(white)
    rhs, at_test = torch.cat([data.y[:, None], observed], dim=1), prior(test)
    history, began = [], time.perf_counter()

    def record(_, passes, residual, weights):
        nonlocal began
        with clock() as pause:
            whole = weights().collect(rhs.device) * _solve.column_scales(rhs)
            predicted = system.products().multiply(system.coefficients, test, system.points, whole)
            mean, variance = predicted[:, 0], (at_test - predicted[:, 1:]).square().mean(1) + noise
            scores = (data.rmse(mean), data.nll(mean, variance)) if residual < DIVERGED else (math.nan,) * 2
        began += pause.seconds
        history.append((passes, time.perf_counter() - began, *scores))

    with short_solves(), patch.object(_solve._BarAndCheckpoint, "sweep", record):
        system.solve(rhs, "solve")
    return np.array(history)


def _rows_of_methods(name, data):
    for method, solver in SOLVERS.items():
        history = _history(data, solver, shrunk(PASSES.get(name, 20), 2))
        row, (passes, seconds, rmse, nll) = {"data": name, "rows": len(data.x), "method": method}, history[-1]
        if math.isnan(rmse):
            yield row | {"passes": None, "time, s": None, "test RMSE": "diverged"}
        else:
            row |= {"passes": round(passes), "time, s": seconds, "test RMSE": rmse, "test NLL": f"{nll:.2f}"}
            yield row | curve(seconds=history[:, 1], RMSE=history[:, 2], NLL=history[:, 3])


def scores(arguments):
    """After the paper's number of passes, or at the default tolerance. Variances are those of 64 samples."""
    table = Table()
    for name in chosen(arguments, "benzene", "kin40k", "protein"):
        data = by_the_papers_recipe(arguments.data, name, arguments.rows)
        for row in _rows_of_methods(name, data):
            table.add(row)


if __name__ == "__main__":
    run(__doc__, scores)
