"""What a user might run in our place. Each trains for about `cap` seconds at most, and then predicts.

A code first yields a remark on its fit, and then one or more ways to predict: a name, means and variances.
"""

import itertools
import math
import os
import time

import gpytorch
import numpy as np
import torch
from trial import shrunk

INDUCING_POINTS, BATCH, RATE = 512, 1024, 0.04
FIRST_ROWS, PREDICTING_NEIGHBOURS = 1000, 300
LARGEST_VIF = 50_000  # Rows. With more, it would take minutes to predict.


def _widened(kernel):
    """GPyTorch's starting lengthscale would leave rows with many inputs all but independent."""
    kernel.base_kernel.lengthscale = kernel.base_kernel.ard_num_dims**0.5 / 2
    return kernel


def tutorial(data, cap):
    """GPyTorch's recipe for exact models: 50 Adam steps by conjugate gradients, then `fast_pred_var`."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if (needed := 20 * len(data.y) ** 2) > (
        torch.cuda.mem_get_info(data.x.device)[1] if data.x.is_cuda else memory
    ):
        raise MemoryError(f"needs {needed / 1e9:,.0f} GB")  # A step holds five dense matrices, or more.
    model, deadline, steps = data.unfitted().train(), time.monotonic() + cap, 0
    _widened(model.covar_module)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    while steps < shrunk(50, 2) and time.monotonic() < deadline:
        optimiser.zero_grad()
        (-mll(model(data.x), data.y)).backward()
        optimiser.step()
        steps += 1
    yield f"{steps} of 50 steps"
    with torch.no_grad(), gpytorch.settings.fast_pred_var():
        prediction = model.likelihood(model.eval()(data.x_test))
        yield "", prediction.mean, prediction.variance


class _Svgp(gpytorch.models.ApproximateGP):
    def __init__(self, points, kernel):
        distribution = gpytorch.variational.TrilNaturalVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def svgp(data, cap):
    """Natural gradients and Adam, with rates that fall to zero at the cap."""
    model = _Svgp(data.x[:INDUCING_POINTS].clone(), _widened(data.kernel()))
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    elbo, began = gpytorch.mlls.VariationalELBO(likelihood, model, len(data.y)), time.monotonic()
    natural = gpytorch.optim.NGD(model.variational_parameters(), len(data.y))
    adam = torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()])
    for step in itertools.count():  # noqa: B007
        if (share := (time.monotonic() - began) / cap) >= 1:
            break
        rows = torch.randint(len(data.y), (BATCH,))
        elbo.zero_grad()
        (-elbo(model(data.x[rows]), data.y[rows])).backward()
        for optimiser, rate in ((natural, 0.1), (adam, RATE)):
            optimiser.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * share)) / 2
            optimiser.step()
    yield f"{step:,} batches"
    with torch.no_grad():
        prediction = likelihood(model.eval()(data.x_test))
        yield "", prediction.mean, prediction.variance


def gpboost(data, cap):
    """Fits Vecchia's likelihood to growing subsets, each from the last one's result. All rows predict."""
    from gpboost import GPModel

    x, y, x_test = (tensor.double().numpy() for tensor in (data.x, data.y, data.x_test))
    kind, deadline = data.hyper["kernel"], time.monotonic() + cap
    kernel = {"cov_function": "gaussian_ard"}
    if kind != "rbf":
        kernel = {"cov_function": "matern_ard", "cov_fct_shape": int(kind[-2]) / 2}
    fitted, rows, start = 0, min(shrunk(FIRST_ROWS, 50), len(y)), {}
    while fitted < len(y) and rows >= min(1.5 * fitted, len(y)):
        began, model = time.monotonic(), GPModel(gp_coords=x[:rows], gp_approx="vecchia", **kernel)
        model.fit(y[:rows], params={"delta_rel_conv": 1e-5} | start)
        start = {"init_cov_pars": np.ravel(model.get_cov_pars(format_pandas=False))}
        affordable = (deadline - time.monotonic()) / (time.monotonic() - began)
        fitted, rows = rows, min(len(y), int(rows * min(8, affordable)))
    yield f"fitted to {fitted:,} rows"
    ways = {"vecchia": PREDICTING_NEIGHBOURS} | (
        {"vif": 60} if x.shape[1] > 3 and len(y) <= LARGEST_VIF else {}
    )
    for way, neighbours in ways.items():
        model = GPModel(gp_coords=x, gp_approx=way, **kernel)
        model.set_prediction_data(num_neighbors_pred=neighbours)
        found = model.predict(y=y, cov_pars=start["init_cov_pars"], gp_coords_pred=x_test, predict_var=True)
        yield way, torch.from_numpy(found["mu"]), torch.from_numpy(found["var"])
