"""Noise that depends on the input: another model's prediction, or a function with learned parameters."""

import copy
import io

import gpytorch
import pytest
import torch
from gpytorch.likelihoods import HeteroskedasticNoise
from gpytorch.likelihoods.gaussian_likelihood import _GaussianLikelihoodBase
from linear_operator.operators import DiagLinearOperator
from models import ONE_BLOCK
from optimum import shortfall
from reference import LargestTensor, Model, assert_accurate, log_likelihood, posterior, relative

from gpytorch_adasap import adasap, fit, load_posterior, save_posterior

pytestmark = pytest.mark.filterwarnings("error")


class SlopingNoise(gpytorch.Module):
    def __init__(self):
        super().__init__()
        self.line = torch.nn.Parameter(torch.tensor([-2.0, 0.0]))

    def forward(self, x, **options):
        x = x if torch.is_tensor(x) else x[0]
        return DiagLinearOperator((self.line[0] + self.line[1] * x[..., 0]).exp())


def noisy_model(kind, rows):
    x = torch.rand(rows, 2).double()
    deviations = 0.05 + 0.4 * x[:, 0]
    guesses = deviations[:100].square().log() + 0.2 * torch.randn(100)
    noise = SlopingNoise() if kind == "function" else HeteroskedasticNoise(Model(x[:100], guesses))
    y = (6 * x).sin().sum(1) + deviations * torch.randn(rows)
    return Model(x, y, likelihood=_GaussianLikelihoodBase(noise))


def training_step(model):
    mll, (x,) = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train()), model.train_inputs
    value = mll(model(x), model.train_targets, x)
    return value, torch.cat([own.flatten() for own in torch.autograd.grad(value, list(model.parameters()))])


@pytest.mark.parametrize("kind", ["model", "function"])
def test_training_and_predictions_take_linear_memory(kind):
    model, test = noisy_model(kind, 7500), torch.rand(7500, 2).double()
    with adasap() as run, LargestTensor() as largest:
        training_step(model)
        with torch.no_grad():
            assert model.likelihood(model.eval()(test), test).mean.isfinite().all()
    assert run.reports and largest.entries < 7500**2 / 4


@pytest.mark.parametrize("kind", ["model", "function"])
def test_from_a_gradient_to_a_fit_to_a_file(kind):
    model, test, file = noisy_model(kind, 400), torch.rand(50, 2).double(), io.BytesIO()
    served = copy.deepcopy(model)
    with adasap(min_size=0, seed=0, num_probes=400):
        value, gradient = training_step(model)
    expected = torch.autograd.grad(exact := log_likelihood(model), list(model.parameters()))
    assert (
        abs(value - exact) < 0.005 and relative(gradient, torch.cat([e.flatten() for e in expected])) < 0.05
    )
    assert fit(model, seed=0, solver=ONE_BLOCK).converged and shortfall(model.train()) < 0.01
    save_posterior(model, file)
    load_posterior(served, io.BytesIO(file.getvalue()))
    with torch.no_grad():
        with adasap() as run:
            found = served(test)
        assert all(report.rows == 100 for report in run.reports)
        assert_accurate(found, *posterior(model.eval(), test))
