"""A step of Bayesian optimisation on a real GPU, at a size that the context serves."""

import pytest
import torch
from botorch import acquisition, fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import assert_accurate, assert_moments, data, log_likelihood, posterior

from gpytorch_adasap import adasap

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("error:.*missing or broken")]


@pytest.fixture
def model():
    x, y = data(8000, 5)
    model = SingleTaskGP(x, ((y - y.mean()) / y.std())[:, None], outcome_transform=None)
    model.covar_module.lengthscale, model.likelihood.noise = 0.4, 0.01
    return model.cuda().eval()


def truth(x):
    return torch.sin(5 * x).sum(-1)


@torch.no_grad()
def test_posteriors_and_paths(model):
    x = torch.rand(40, 5).double().cuda()
    mean, covariance = posterior(model, x)
    with adasap() as run:
        assert_accurate(model.posterior(x).distribution, mean, covariance)
        assert_moments(draw_matheron_paths(model, torch.Size([400]))(x), mean, covariance)
    assert {report.backend for report in run.reports} == {"triton"}


def test_thompson_sampling_and_an_acquisition_function(model):
    candidates, bounds = (
        torch.rand(20_000, 5).double().cuda(),
        torch.tensor([[0.0] * 5, [1.0] * 5]).double().cuda(),
    )
    with adasap() as run:
        sampled = MaxPosteriorSampling(model)(candidates, num_samples=4)
        gain = acquisition.qLogNoisyExpectedImprovement(model, model.train_inputs[0])
        optimised, _ = optimize_acqf(gain, bounds, 2, 2, 32, options={"maxiter": 20})
    assert run.reports and truth(sampled).min() > 4.5 and truth(optimised).max() > 4.5


def test_a_fit_gains(model):
    before = log_likelihood(model).item()
    with adasap() as run:
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 8}})
    assert run.reports and log_likelihood(model).item() > before + 0.1
