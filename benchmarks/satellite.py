"""The satellite competition of Heaton et al. (2018), on its official split: fit, then fill the clouds."""

import math

import gpytorch
import numpy as np
import torch
from gpytorch import kernels, means
from harness import Table, clock, isolated, run
from problems import Model

from gpytorch_adasap import adasap
from gpytorch_adasap.solvers import Vecchia

TRAINING_ROWS = 105_569
# For each term of a model: its smoothness and its first lengthscale. Each has a linear trend too.
CANDIDATES = {
    "one scale": [(0.5, 0.2)],
    "two scales": [(1.5, 0.02), (0.5, 0.5)],
    "three scales": [(2.5, 0.015), (1.5, 0.05), (0.5, 1.0)],
}


class Sheared(Model):
    """A sum of Matérn kernels, each stretched along a direction of its own."""

    def __init__(self, x, y, terms):
        parts = []
        for index, (nu, lengthscale) in enumerate(terms):
            kernel = kernels.MaternKernel(nu, ard_num_dims=2, active_dims=[0, 1 + index])
            parts.append(kernels.ScaleKernel(kernel.initialize(lengthscale=lengthscale)))
            parts[-1].outputscale = min(0.4, 2 * lengthscale)
        super().__init__(x, y, kernels.AdditiveKernel(*parts), means.LinearMean(2))
        self.shears = torch.nn.Parameter(torch.zeros(len(terms)))
        self.likelihood.noise = 0.003
        self.mean_module.weights.data.zero_(), self.mean_module.bias.data.zero_()

    def forward(self, x):
        sheared = torch.cat([x[:, :1], x[:, 1:] + self.shears * x[:, :1]], dim=1)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(sheared))


def _split(folder):
    raw = np.load(folder / "satellite.npz")
    x, y = (torch.tensor(raw[key]).double() for key in "Xy")
    x = (x - x[:TRAINING_ROWS].mean(0)) / x[:TRAINING_ROWS].std(0).mean()
    return x[:TRAINING_ROWS], y[:TRAINING_ROWS], x[TRAINING_ROWS:], y[TRAINING_ROWS:]


def _scores(errors, deviations):
    normal, z = torch.distributions.Normal(0.0, 1.0), errors / deviations
    crps = deviations * (z * (2 * normal.cdf(z) - 1) + 2 * normal.log_prob(z).exp() - 1 / math.sqrt(math.pi))
    figures = (
        errors.square().mean().sqrt(),
        errors.abs().mean(),
        crps.mean(),
        (z.abs() < 1.96).double().mean(),
    )
    return dict(zip(("RMSE", "MAE", "CRPS", "95% coverage"), map(float, figures), strict=True))


def _fit(model, evaluations):
    """L-BFGS on all training rows, from the trend of least squares. Returns the least loss a row."""
    (x,), y, losses = model.train_inputs, model.train_targets, []
    trend = torch.linalg.lstsq(torch.cat([x, torch.ones_like(y[:, None])], dim=1), y[:, None]).solution
    model.mean_module.weights.data, model.mean_module.bias.data = trend[:2], trend[2]
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    optimiser = torch.optim.LBFGS(
        model.parameters(),
        max_iter=evaluations,
        max_eval=evaluations,
        tolerance_change=2e-5,
        line_search_fn="strong_wolfe",
    )

    def closure():
        optimiser.zero_grad()
        (loss := -mll(model(x), y)).backward()
        losses.append(loss.item())
        return loss

    optimiser.step(closure)
    return {"training loss a row": min(losses)}


def _ours(folder, name):
    x, y, x_test, y_test = _split(folder)
    model = Sheared(x, (y - y.mean()) / y.std(), CANDIDATES[name]).double()
    # Named, since a shear for each term gives the kernel more than three inputs.
    with adasap(solver=Vecchia(), seed=0, num_probes=3):
        with clock() as fitting:
            fit = _fit(model, 30)
        with clock() as predicting, torch.no_grad():
            prediction = model.likelihood(model.eval()(x_test))
            errors, deviations = y_test - y.mean() - y.std() * prediction.mean, y.std() * prediction.stddev
    return {"fit and prediction, s": fitting.seconds + predicting.seconds} | _scores(errors, deviations) | fit


def _gpboost(folder):
    import gpboost

    x, y, x_test, y_test = (tensor.numpy() for tensor in _split(folder))
    with clock() as fitting:
        model = gpboost.GPModel(gp_coords=x, cov_fct_shape=0.5, gp_approx="vecchia", num_neighbors=20)
        model.fit(y, np.c_[np.ones(len(x)), x])
    with clock() as predicting:
        found = model.predict(
            gp_coords_pred=x_test, X_pred=np.c_[np.ones(len(x_test)), x_test], predict_var=True
        )
    scores = _scores(torch.from_numpy(y_test - found["mu"]), torch.from_numpy(found["var"]).sqrt())
    return {"fit and prediction, s": fitting.seconds + predicting.seconds} | scores


def competition(arguments):
    """Choose among our models by their loss on the training rows. `--sets` names the rows of the table."""
    if arguments.data is None:
        raise SystemExit("This needs --data FOLDER. `python benchmarks/fetch.py FOLDER satellite` fills one.")
    table = Table()
    for name in arguments.sets or (*CANDIDATES, "GPBoost"):
        figures = (
            isolated(_gpboost, arguments.data) if name == "GPBoost" else isolated(_ours, arguments.data, name)
        )
        table.add({"model": name} | figures)


if __name__ == "__main__":
    run(__doc__, competition)
