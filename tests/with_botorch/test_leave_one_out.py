import pytest
import torch
from botorch.cross_validation import efficient_loo_cv, loo_cv
from botorch.models import SingleTaskGP
from gpytorch.kernels import PiecewisePolynomialKernel
from linear_operator.utils.warnings import PerformanceWarning
from reference import LargestTensor, data, relative
from test_botorch import MODELS, single

from gpytorch_adasap import adasap


@pytest.mark.parametrize(
    ("dims", "lengthscale", "noise"), [(2, 0.3, 0.01), (8, 1.2, 0.3), (8, 0.5, 2e-4), (4, 0.3, 2e-4)]
)
@pytest.mark.slow
def test_latent_moments_are_as_accurate_as_predictions(dims, lengthscale, noise):
    x, y = data(3000, dims, noise**0.5)
    model = SingleTaskGP(x, y[:, None]).eval()
    model.covar_module.lengthscale, model.likelihood.noise = lengthscale, noise
    with adasap(min_size=0) as run, LargestTensor() as largest:
        found = loo_cv(model, observation_noise=False).posterior
    with torch.no_grad():
        exact = loo_cv(model, observation_noise=False).posterior
    errors, ratios = (found.mean - exact.mean).abs() / exact.variance.sqrt(), found.variance / exact.variance
    assert errors.median() < 0.05 and errors.quantile(0.99) < 0.3
    assert ratios.log().abs().median() < 0.04 and ratios.log().abs().max() < 0.22
    assert {report.purpose for report in run.reports} == {
        "mean",
        "variances",
    } and largest.entries < 3000**2 / 4


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("name", ["single", "fixed noise", "two outputs"])
def test_results_have_stocks_form(name, training):
    model = MODELS[name]().train(training)
    expected = efficient_loo_cv(model)
    with adasap(min_size=0) as run:
        found = efficient_loo_cv(model)
    assert run.reports and model.training == training and torch.equal(found.observed_Y, expected.observed_Y)
    assert found.posterior.mean.shape == expected.posterior.mean.shape
    assert relative(found.posterior.mean, expected.posterior.mean) < 2e-3
    assert relative(found.posterior.variance, expected.posterior.variance) < 5e-3


def test_a_kernel_without_features_runs_stock_only_with_exact_variances():
    model = single(covar_module=PiecewisePolynomialKernel())
    with adasap(min_size=0) as run:
        found = loo_cv(model).posterior.variance
    assert run.reports and torch.allclose(found, loo_cv(model).posterior.variance, 1e-3)
    with adasap(min_size=0, exact_variances=True), pytest.warns(PerformanceWarning, match="leave-one-out"):
        found = loo_cv(model)
    assert torch.equal(found.posterior.mean, loo_cv(model).posterior.mean)
