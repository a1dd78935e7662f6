"""The whole job: fit from GPyTorch's starting values, then means and variances, beside three peers."""

import itertools
import math
import os
import time

import gpytorch
import numpy as np
import torch
from harness import Table, clock, isolated, run, short_solves
from problems import chosen, load

from gpytorch_adasap import adasap, fit

SETS = "kin40k", "protein", "pol", "elevators", "sgemm", "satellite", "airs", "sst"
CAP, LEAST_CAP = 3, 120  # A peer may train for so many times our whole job, and at least so many seconds.
INDUCING_POINTS = BATCH = 1024


def _ours(data, cap):
    with short_solves():
        report = fit(model := data.unfitted(), seed=0)
    yield "converged" if report.converged else "not converged"
    with torch.no_grad(), adasap(seed=0):
        prediction = model.likelihood(model(data.x_test))
        yield prediction.mean, prediction.variance


def _tutorial(data, cap):
    """GPyTorch's recipe for exact models: 50 Adam steps by conjugate gradients, then `fast_pred_var`."""
    if 20 * len(data.y) ** 2 > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise MemoryError("its five dense matrices do not fit in memory")
    model, deadline, steps = data.unfitted().train(), time.monotonic() + cap, 0
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    while steps < 50 and time.monotonic() < deadline:
        optimiser.zero_grad()
        (-mll(model(data.x), data.y)).backward()
        optimiser.step()
        steps += 1
    yield f"{steps} of 50 steps"
    with torch.no_grad(), gpytorch.settings.fast_pred_var():
        prediction = model.likelihood(model.eval()(data.x_test))
        yield prediction.mean, prediction.variance


class _Svgp(gpytorch.models.ApproximateGP):
    def __init__(self, points, kernel):
        distribution = gpytorch.variational.TrilNaturalVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def _svgp(data, cap):
    """Natural gradients and Adam, with rates that fall to zero at the cap."""
    model, likelihood = (
        _Svgp(data.x[:INDUCING_POINTS].clone(), data.kernel()),
        gpytorch.likelihoods.GaussianLikelihood(),
    )
    elbo, began = gpytorch.mlls.VariationalELBO(likelihood, model, len(data.y)), time.monotonic()
    natural = gpytorch.optim.NGD(model.variational_parameters(), len(data.y))
    adam = torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()])
    for step in itertools.count():  # noqa: B007
        if (share := (time.monotonic() - began) / cap) >= 1:
            break
        rows = torch.randint(len(data.y), (BATCH,))
        elbo.zero_grad()
        (-elbo(model(data.x[rows]), data.y[rows])).backward()
        for optimiser, rate in ((natural, 0.1), (adam, 0.05)):
            optimiser.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * share)) / 2
            optimiser.step()
    yield f"{step:,} batches"
    with torch.no_grad():
        prediction = likelihood(model.eval()(data.x_test))
        yield prediction.mean, prediction.variance


def _gpboost(data, cap):
    """Vecchia's approximation for up to three inputs, and with inducing points for more."""
    import gpboost

    x, y, x_test, kind = *(t.double().numpy() for t in (data.x, data.y, data.x_test)), data.hyper["kernel"]
    kernel = (
        {"cov_function": "gaussian_ard"}
        if kind == "rbf"
        else {"cov_function": "matern_ard", "cov_fct_shape": int(kind[-2]) / 2}
    )
    approximation = "vecchia" if x.shape[1] <= 3 else "vif"
    model = gpboost.GPModel(gp_coords=x, gp_approx=approximation, **kernel)
    model.fit(y, np.ones((len(x), 1)))
    yield approximation
    found = model.predict(gp_coords_pred=x_test, X_pred=np.ones((len(x_test), 1)), predict_var=True)
    yield torch.from_numpy(found["mu"]), torch.from_numpy(found["var"])


CODES = {"ours": _ours, "GPyTorch's tutorial": _tutorial, "SVGP": _svgp, "GPBoost": _gpboost}


def _job(folder, name, rows, code, cap):
    """A code yields a remark once it has fitted, and then its predictions."""
    torch.manual_seed(0)
    data = load(folder, name, rows)
    stages = CODES[code](data, cap)
    try:
        with clock() as fitting:
            remark = next(stages)
    except MemoryError as error:
        return {"outcome": str(error)}
    with clock() as predicting:
        mean, variance = next(stages)
    scores = {"test RMSE": f"{data.rmse(mean):.4f}", "test NLL": f"{data.nll(mean, variance):.3f}"}
    return (
        {"fit, s": fitting.seconds, "whole job, s": fitting.seconds + predicting.seconds}
        | scores
        | {"outcome": remark}
    )


def whole_job(arguments):
    """All rows but 2,000 test rows. GPBoost cannot stop early, and is killed at twice the cap."""
    table = Table()
    for name in chosen(arguments, *SETS):
        cap = None
        for code in CODES:
            problem = arguments.data, name, arguments.rows, code, cap
            figures = isolated(_job, *problem, timeout=2 * cap if code == "GPBoost" else None)
            cap = cap or max(CAP * figures.get("whole job, s", 0), 0 if arguments.rows else LEAST_CAP)
            table.add({"data": name, "code": code} | figures)


if __name__ == "__main__":
    run(__doc__, whole_job)
