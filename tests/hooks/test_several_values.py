"""Models with several values an input: correlated tasks, and observed derivatives."""

import copy
import io
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels
from linear_operator.utils.warnings import PerformanceWarning
from models import derivatives_model, tasks_model
from optimum import shortfall
from reference import (
    LargestTensor,
    assert_accurate,
    assert_moments,
    data,
    log_likelihood,
    matern,
    posterior,
    rbf,
    relative,
)

from gpytorch_adasap import adasap, fit, load_posterior, save_posterior
from gpytorch_adasap.solvers import Adasap

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*no fused GPU kernel")

KINDS = {
    "tasks": lambda rows: tasks_model(data(rows // 3, 4)[0]),
    "coregionalised": lambda rows: tasks_model(
        data(rows // 3, 4)[0], kernel=kernels.LCMKernel([rbf(), matern(1.5)], 3)
    ),
    "matern slopes": lambda rows: derivatives_model(data(rows // 3, 2)[0], lengthscale=0.2),
    "gaussian slopes": lambda rows: derivatives_model(data(rows // 4, 3)[0], kernels.RBFKernelGrad, 1, 0.2),
}


def points_for(model, count):
    return torch.rand(count, model.train_inputs[0].shape[-1]).double()


@pytest.mark.parametrize(("name", "solver"), [("tasks", "BlockVecchia"), ("matern slopes", "Adasap")])
@torch.no_grad()
@pytest.mark.slow
def test_a_served_size_takes_linear_memory(name, solver):
    model = KINDS[name](7500)
    test = points_for(model, 100)
    with adasap() as run, LargestTensor() as largest:
        mean = model(test).loc
    assert run.reports[0].solver == solver and largest.entries < 7500**2 / 4
    with adasap(solver=Adasap(), tolerance=1e-6):
        expected = model(test[:8])
        errors = (mean[:24] - expected.loc).abs() / expected.covariance_matrix.diagonal().sqrt()
    assert errors.median() < 0.05 and errors.max() < 0.3


@pytest.mark.parametrize("name", ["tasks", pytest.param("matern slopes", marks=pytest.mark.slow)])
@torch.no_grad()
def test_estimated_variances_are_saved_and_fantasised_on(name, device):
    model, file = KINDS[name](3300 if name == "tasks" else 1500), io.BytesIO()
    new, targets, whole = points_for(model, 2), torch.randn(2, 3).double(), copy.deepcopy(model)
    test, served = torch.cat([new + 0.01, points_for(model, 40)]), copy.deepcopy(model)
    whole.set_train_data(
        torch.cat([model.train_inputs[0], new]), torch.cat([model.train_targets, targets]), False
    )
    model, served, whole, new, targets, test = (
        own.to(device) for own in (model, served, whole, new, targets, test)
    )
    expected = posterior(model, test), posterior(whole, test)
    with adasap(min_size=0, seed=0) as run:
        assert_accurate(found := model(test), *expected[0])
        assert_accurate(model.get_fantasy_model(new, targets)(test), *expected[1])
        save_posterior(model, file)
    assert [bool(report.sites) for report in run.variance_reports] == [True] * (3 if name == "tasks" else 1)
    load_posterior(served, io.BytesIO(file.getvalue()))
    with adasap() as run:
        again = served(test)
        assert relative(again.mean, found.mean) < 1e-9 and relative(again.variance, found.variance) < 1e-6
    assert not run.reports


@pytest.mark.parametrize("name", KINDS)
def test_the_likelihood_and_its_gradient(name):
    model = KINDS[name](900).train()
    mll, parameters = (
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
        list(model.parameters()),
    )
    with adasap(min_size=0, seed=0, num_probes=300) as run:
        value = mll(model(*model.train_inputs), model.train_targets)
        found = torch.autograd.grad(value, parameters)
    expected = torch.autograd.grad(exact := log_likelihood(model), parameters)
    assert run.reports and abs(value - exact) < 0.005
    assert relative(*(torch.cat([own.flatten() for own in side]) for side in (found, expected))) < 0.05


@pytest.mark.parametrize("name", KINDS)
def test_fit_reaches_choleskys_optimum(name):
    model = KINDS[name](360)
    assert fit(model, min_size=0, seed=0).converged and shortfall(model) < 0.01


def test_faint_noise_gets_a_faint_gradient():
    """Where the kernel is rough, the likelihood hardly depends on the noise's correlation."""
    model = tasks_model(data(200, 4)[0], kernel=kernels.MultitaskKernel(matern(0.5), 3), noise=0.003).train()
    model.likelihood.task_noise_covar_factor.data.fill_(0.003)
    mll, factor = (
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
        model.likelihood.task_noise_covar_factor,
    )
    with adasap(min_size=0, seed=0, num_probes=200):
        (found,) = torch.autograd.grad(mll(model(*model.train_inputs), model.train_targets), factor)
    assert relative(found, torch.autograd.grad(log_likelihood(model), factor)[0]) < 0.1


@pytest.mark.parametrize("name", KINDS)
@torch.no_grad()
def test_noisy_samples(name):
    model = KINDS[name](240)
    mean, covariance = posterior(model, test := points_for(model, 3))
    noise = model.likelihood._shaped_noise_covar(mean.view(3, -1).shape).to_dense()
    with adasap(min_size=0, seed=0):
        samples = model.likelihood(model(test)).sample(torch.Size([1500]))
    assert_moments(samples.flatten(1), mean, covariance + noise)


@pytest.mark.parametrize("name", KINDS)
def test_on_several_devices_and_in_plain_torch(name):
    model = KINDS[name](300)
    test = points_for(model, 5).requires_grad_()
    (expected,) = torch.autograd.grad((mean := posterior(model, test)[0]).square().sum(), test)
    with adasap(min_size=0, tolerance=1e-7, devices=["cpu"] * 3, backend="torch"):
        (slopes,) = torch.autograd.grad((found := model(test).loc).square().sum(), test)
    assert relative(found, mean) < 1e-5 and relative(slopes, expected) < 1e-4


@torch.no_grad()
def test_a_task_that_is_pure_noise_and_the_means_weights():
    model = KINDS["tasks"](1500)
    model.covar_module.task_covar_module.raw_var.fill_(-60)
    test = points_for(model, 20)
    with gpytorch.settings.max_cholesky_size(2000):
        model(test)
        weights = model.prediction_strategy.mean_cache
    expected = posterior(model, test)
    with adasap(min_size=0, tolerance=1e-6):
        assert_accurate(model.train().eval()(test), *expected)
        assert relative(model.prediction_strategy.mean_cache, weights) < 1e-4


@pytest.mark.filterwarnings("default")
@torch.no_grad()
def test_what_is_not_served_says_how_to_rewrite_it():
    masked, summed = KINDS["tasks"](90), KINDS["matern slopes"](90)
    masked.train_targets[0, 0] = torch.nan
    summed.covar_module = summed.covar_module + kernels.RBFKernelGrad().double()
    singular = KINDS["tasks"](90)
    singular.likelihood = (
        gpytorch.likelihoods.MultitaskGaussianLikelihood(3, 1, has_global_noise=False).double().eval()
    )
    with adasap(min_size=0), pytest.warns(PerformanceWarning, match="global noise"):
        singular(points_for(singular, 2))
    for model, remedy in ((masked, "rank=0"), (summed, "one `RBFKernelGrad`")):
        with (
            adasap(min_size=0),
            gpytorch.settings.observation_nan_policy("mask"),
            pytest.warns(PerformanceWarning, match=remedy) as caught,
        ):
            model(points_for(model, 2))
        assert len([own for own in caught if own.category is PerformanceWarning]) == 1


def test_training_says_why_it_falls_back_when_rounding_loses_the_global_noise():
    model = KINDS["tasks"](90).train()
    model.likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(
        3, 1, noise_constraint=gpytorch.constraints.Positive(torch.exp, torch.log)
    ).double()
    model.likelihood.initialize(raw_noise=torch.tensor([-46.0]), task_noise_covar_factor=torch.ones(3, 1))
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with warnings.catch_warnings(record=True, action="always") as caught:
        with adasap(min_size=0):
            value = mll(model(*model.train_inputs), model.train_targets)
        assert value == mll(model(*model.train_inputs), model.train_targets)
    (message,) = (str(own.message) for own in caught if own.category is PerformanceWarning)
    assert "because its task noise is singular" in message


def test_fit_refuses_singular_task_noise_without_forming_the_kernel_matrix():
    model = KINDS["tasks"](900)
    model.likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3, 1, has_global_noise=False).double()
    with LargestTensor() as largest, pytest.raises(TypeError, match="task noise is singular"):
        fit(model)
    assert largest.entries < len(model.train_targets) ** 2
