"""Predictions at the default tolerance, in standard deviations of the posterior."""

import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import likelihoods, means
from reference import Model, assert_accurate, assert_accurate_variances, data, matern, posterior, rbf

from gpytorch_adasap import ConvergenceWarning, adasap
from gpytorch_adasap.solvers import _stopping
from gpytorch_adasap.solvers._adasap import PreparedAdasap


def near_and_far(x, count=300):
    spreads = torch.tensor([0.0, 0.01, 1.0], dtype=x.dtype).repeat(count // 3)[:, None]
    return x[torch.randperm(len(x))[:count]] + spreads * torch.randn(count, x.shape[1], dtype=x.dtype)


@pytest.mark.parametrize(("rows", "offset", "min_size"), [(2000, 1e4, 0), (7500, 300.0, None)])
def test_offset_targets(rows, offset, min_size):
    x, y = data(rows, 2)
    kernel = matern(lengthscale=0.3 * offset**0.4).double().initialize(outputscale=offset**2)
    model, test = Model(x, y + offset, kernel, noise=0.01, mean=means.ZeroMean()), near_and_far(x)
    with torch.no_grad():
        with adasap(min_size=min_size) as run:
            found = model(test)
            found.variance  # noqa: B018
        assert {report.purpose for report in run.reports} == {"mean", "variances"}
        assert_accurate(found, *posterior(model, test))


@pytest.mark.parametrize("scale", [1e-4, 1e5])
def test_the_targets_scale_changes_nothing(scale):
    (x, y), results = data(1500, 2), []
    for factor in (1.0, scale):
        model = Model(x, factor * y, matern().double(), noise=1e-2 * factor**2)
        model.covar_module.outputscale = torch.tensor(factor**2, dtype=torch.float64)
        with torch.no_grad(), adasap(min_size=0, seed=0) as run:
            results.append((model(x[:100]).mean / factor, run.reports[0].passes))
    assert abs(results[0][1] - results[1][1]) <= 1 and (results[0][0] - results[1][0]).abs().max() < 2e-3


@pytest.mark.parametrize("noise", [1e-4, 1e-8])
def test_inside_a_shrinking_trust_region(noise):
    """The test points of one problem share a single error, so the median is over several problems."""
    widths, errors = torch.logspace(0, -1.7, 40).double().repeat_interleave(30)[:, None], []
    for _ in range(5):
        x = 0.4 + widths * (torch.rand(1200, 6).double() - 0.5)
        y = 3 * (-4 * (x - 0.4).square().sum(1)).exp()
        model, test = Model(x, y, matern(lengthscale=1.0), noise), 0.39 + 0.02 * torch.rand(300, 6).double()
        with torch.no_grad():
            with adasap(min_size=0) as run:
                found = model(test)
            mean, covariance = posterior(model, test)
            errors.append((found.mean - mean).abs() / covariance.diagonal().sqrt())
    assert run.reports and torch.cat(errors).median() < 0.05 and torch.cat(errors).max() < 0.3
    assert_accurate_variances(found, covariance)


@pytest.mark.parametrize("seed", range(2))
def test_a_few_precise_rows_among_noisy_ones(seed):
    (x, y), noise = data(1500, 2), torch.full((1500,), 1e-2).double()
    noise[:30], y[:30] = 1e-6, torch.sin(5 * x[:30]).sum(-1)
    model = Model(x, y, matern(1.5), likelihood=likelihoods.FixedNoiseGaussianLikelihood(noise))
    with torch.no_grad():
        mean, covariance = posterior(model, x[:30])
        with adasap(min_size=0, seed=seed) as run:
            found = model(x[:30])
            spread = found.sample(torch.Size([128])).var(0) / covariance.diagonal()
    assert run.reports and 0.6 < spread.min() < spread.max() < 1.6
    assert_accurate(found, mean, covariance)


def test_float32_is_right_where_it_can_be_and_warns_where_it_cannot():
    x, y = data(1500, 2, noise=0.01, dtype=torch.float32)
    model, test = Model(x, y + 30, rbf(), noise=1e-4), near_and_far(x)
    with torch.no_grad():
        with adasap(min_size=0) as run:
            found = model(test)
        assert run.reports
        assert_accurate(found, *posterior(model, test))
        model = Model(x, y + 1e5, rbf(), noise=1e-4, mean=means.ConstantMean().initialize(constant=1e5))
        with adasap(min_size=0), pytest.warns(ConvergenceWarning, match="rounding to float32"):
            model(test)


def test_a_solve_that_meets_the_tolerance_but_not_the_accuracy_warns():
    x, y = data(1500, 2)
    model = Model(x, y + 1e4, matern(lengthscale=12.0).double().initialize(outputscale=1e8), noise=0.01)
    with adasap(min_size=0, max_passes=2) as run, pytest.warns(ConvergenceWarning, match="tightened"):
        model(x[:5])
    assert run.reports[0].residual < 1e-3 and not run.reports[0].converged


def test_tolerance_stays_an_upper_bound():
    model = Model(*data(1000), noise=5.0)
    for tolerance in (1e-3, 1e-9):
        with adasap(min_size=0, tolerance=tolerance) as run, warnings.catch_warnings(action="error"):
            model(torch.rand(3, 3).double())
        assert run.reports[0].residual <= tolerance


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@torch.no_grad()
def test_rough_samples_between_very_close_rows(dtype):
    x = (torch.arange(600).double()[:, None] / 2**20).to(dtype)
    model, test = Model(x, x[:, 0], matern(0.5, 1.0), noise=1e-7), x[::20] + 2**-21
    variance = posterior(model, test)[1].diagonal()
    with adasap(min_size=0) as run:
        spread = model(test).sample(torch.Size([128])).var(0) / variance
    assert run.reports and 0.85 < spread.mean() < 1.15 and spread.min() > 0.5


def test_a_mean_beyond_float64s_digits_warns():
    x, y = data(1700, 1, noise=1.0)
    with adasap(min_size=0), pytest.warns(ConvergenceWarning) as caught:
        Model(x, y, rbf(1.0), noise=1e-10)(x[:3])
    assert any("rounding to float64" in str(entry.message) for entry in caught)


@pytest.mark.parametrize(("offset", "warns"), [(1e4, True), (10.0, False)])
def test_a_float32_likelihood_warns_if_its_prior_mean_has_too_few_digits(offset, warns):
    x, mean = torch.rand(300, 2), gpytorch.means.LinearMean(2).initialize(bias=torch.tensor([offset]))
    model = Model(x, mean(x).detach(), noise=1e-6, mean=mean).train()
    with adasap(min_size=0) as run, warnings.catch_warnings(record=True, action="always") as caught:
        model.likelihood(model(x)).log_prob(model.train_targets)
    assert run.reports and warns == any("may move the likelihood" in str(entry.message) for entry in caught)


@torch.no_grad()
def test_a_drift_at_a_few_precise_rows_is_found_and_mended_there(monkeypatch):
    """Float32 products are spoilt at those rows alone, by far too little to show in the residual's norm."""
    x, noise = torch.rand(6000, 5).double(), torch.full((6000,), 0.5).double()
    noise[::200], mended = 1e-4, []
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
    model = Model(
        x, x.sum(1).sin() + noise.sqrt() * torch.randn(6000), matern(1.5, 0.3), likelihood=likelihood
    )
    start, true_at = PreparedAdasap.start, _stopping.true_at

    def drifting(self, job, weights, residual):
        if not mended:
            located = job.matrix.placement.locate(np.arange(0, 6000, 200))
            residual.add_at(located, torch.full((30, 1), 0.005).double())
        return start(self, job, weights, residual)

    monkeypatch.setattr(PreparedAdasap, "start", drifting)
    monkeypatch.setattr(_stopping, "true_at", lambda *given: mended.append(len(given[-1])) or true_at(*given))
    with adasap(min_size=0):
        found = model(x[::200]).mean
    mean, covariance = posterior(model, x[::200])
    assert mended == [30] and ((found - mean) / covariance.diagonal().sqrt()).abs().max() < 0.3
