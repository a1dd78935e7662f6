"""Fitting hyperparameters on all the data."""

import math

import gpytorch
import numpy as np
import torch
from exact import exact_backward
from gpytorch import kernels, means
from harness import Table, clock, isolated, run
from problems import Model, load

from gpytorch_adasap import adasap, fit_on_subsets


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
    model = Model(data.x, data.y, data.kernel(), means.ConstantMean())
    with clock() as timer, adasap(min_size=0 if code == "ours" else 10**12):
        adam(model, 50, backward=exact_backward if code == "Cholesky" else _backward)
    with torch.no_grad(), adasap(seed=0, min_size=0):
        prediction = model.likelihood(model(data.x_test))
        return {
            "seconds": timer.seconds,
            "RMSE": data.rmse(prediction.mean),
            "NLL": data.nll(prediction.mean, prediction.variance),
            "noise": model.likelihood.noise.item(),
        }


def _compare(arguments, sets, rows, codes):
    table = Table()
    for name in arguments.sets or sets:
        for code in codes:
            figures = isolated(_fit, arguments.data, name, arguments.rows or rows, code)
            table.add({"data": name, "code": code} | figures)


def against_stock(arguments):
    """50 Adam steps at 20,000 rows from GPyTorch's starting values. Our predictions score both fits."""
    _compare(arguments, ("kin40k", "protein"), 20_000, ("ours", "stock"))


def against_cholesky(arguments):
    """The same at 5,000 rows, where exact gradients show the path that Adam should take."""
    _compare(arguments, ("kin40k", "protein"), 5000, ("ours", "Cholesky", "stock"))


def _scaled_matern(nu, lengthscale, dims=2):
    return kernels.ScaleKernel(
        kernels.MaternKernel(nu, ard_num_dims=dims).initialize(lengthscale=lengthscale)
    )


class Sheared(Model):
    """Anisotropy along any direction."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.shear = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return super().forward(torch.stack([x[:, 0] + self.shear * x[:, 1], x[:, 1]], dim=1))


CANDIDATES = {
    "Matérn-1/2, isotropic": lambda x, y: Model(x, y, _scaled_matern(0.5, 0.2, None), means.ConstantMean()),
    "Matérn-3/2, trend": lambda x, y: Model(x, y, _scaled_matern(1.5, 0.05), means.LinearMean(2)),
    "Matérn-1/2, trend, shear": lambda x, y: Sheared(x, y, _scaled_matern(0.5, 0.2), means.LinearMean(2)),
    "Matérn-3/2 + Matérn-1/2, trend, shear": lambda x, y: Sheared(
        x, y, _scaled_matern(1.5, 0.03) + _scaled_matern(0.5, 0.5), means.LinearMean(2)
    ),
}


def satellite(arguments):
    """The official split. The model is the candidate of best marginal likelihood on the training rows."""
    torch.manual_seed(0)
    raw, split = np.load(arguments.data / "satellite.npz"), 105_569
    x, y = torch.tensor(raw["X"]), torch.tensor(raw["y"])
    centre, spread = y[:split].mean(), y[:split].std()
    x = (x - x[:split].mean(0)) / x[:split].std(0).mean()
    table, fitted = Table(), {}
    for name, make in CANDIDATES.items():
        model = make(x[:split], (y[:split] - centre) / spread)
        model.likelihood.noise = 0.01
        for module in model.modules():
            if isinstance(module, kernels.ScaleKernel):
                module.outputscale = 0.2
            if isinstance(module, means.LinearMean):
                module.weights.data.zero_(), module.bias.data.zero_()
        with clock() as timer, adasap(min_size=0):
            fit_on_subsets(model, subset_size=6000, num_centroids=1, steps=25, seed=0)
            loss = adam(model, 1, rate=0.0)
        fitted[loss] = model
        table.add({"candidate": name, "loss a row": loss, "seconds": timer.seconds})
    model = fitted[min(fitted)]
    with clock() as fit_time, adasap():
        loss = adam(model, 10, rate=0.05)
    with clock() as predict_time, torch.no_grad(), adasap():
        prediction = model.likelihood(model(x[split:]))
        errors, std = y[split:] - centre - spread * prediction.mean, spread * prediction.stddev
    normal, z = torch.distributions.Normal(0.0, 1.0), errors / std
    crps = std * (z * (2 * normal.cdf(z) - 1) + 2 * normal.log_prob(z).exp() - 1 / math.sqrt(math.pi))
    table.add(
        {
            "loss a row": loss,
            "RMSE": errors.square().mean().sqrt().item(),
            "MAE": errors.abs().mean().item(),
            "CRPS": crps.mean().item(),
            "95% coverage": (z.abs() < 1.96).float().mean().item(),
            "fit seconds": fit_time.seconds,
            "prediction seconds": predict_time.seconds,
        }
    )


if __name__ == "__main__":
    run(__doc__, against_stock, against_cholesky, satellite)
