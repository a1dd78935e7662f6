"""Fantasy models, against a Cholesky factor of all their rows."""

import gpytorch
import pytest
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from kernel_cases import Doubled
from models import ONE_BLOCK
from reference import Model, assert_accurate, assert_moments, data, matern, posterior, rbf, relative

from gpytorch_adasap import adasap


def purposes(run):
    return [(report.purpose, report.columns) for report in run.reports]


@pytest.mark.parametrize(("dims", "noise", "kernel"), [(2, 1e-4, matern), (8, 0.3, rbf), (6, 1e-5, matern)])
@torch.no_grad()
def test_moments_near_and_far_from_the_new_rows(dims, noise, kernel):
    model = Model(*data(1800, dims, noise**0.5), kernel(lengthscale=0.25 * dims**0.5), noise)
    added, targets = data(5, dims)
    added[0] += 1.0  # Far from the data, where it explains nearly all of the variance.
    test = torch.cat([added, added + 0.01, added + 0.1, torch.rand(60, dims).double()])
    with adasap(min_size=0, solver=ONE_BLOCK) as run:
        _ = model(test).variance
        fantasy = model.get_fantasy_model(added, targets)
        found = fantasy(test)
        samples = fantasy(test[3:9]).sample(torch.Size([300]))
    expected = posterior(fantasy, test)
    assert_accurate(found, *expected)
    assert_moments(samples, expected[0][3:9], expected[1][3:9, 3:9])
    assert {report.rows for report in run.reports} == {1800}


@pytest.mark.parametrize("kernel", [matern, Doubled])
def test_a_batch_of_borders_shares_one_solve_and_has_exact_gradients(kernel):
    (x, y), noise = data(120), 0.01 + 0.1 * torch.rand(120).double()
    model = Model(x, y, kernel(), likelihood=FixedNoiseGaussianLikelihood(noise))
    shapes = ((20, 2, 3), (3, 20, 2), (20, 2), (3, 20, 4, 3))
    added, targets, noise, test = leaves = [torch.rand(s).double().requires_grad_() for s in shapes]
    with adasap(min_size=0) as run, gpytorch.settings.detach_test_caches(False):
        with torch.no_grad():
            model(x[:1])
        fantasy = model.get_fantasy_model(added, targets, noise=noise)
        found = fantasy(test)
        assert purposes(run) == [("mean", 1), ("covariance", 40)]
        found = found.mean, found.variance, found.covariance_matrix
    mean, covariance = posterior(fantasy, test)
    for ours, exact in zip(found, (mean, covariance.diagonal(dim1=-1, dim2=-2), covariance), strict=True):
        weights = torch.randn_like(exact)
        gradients = (
            torch.autograd.grad(value, leaves, weights, retain_graph=True, materialize_grads=True)
            for value in (ours, exact)
        )
        assert relative(ours, exact) < 2e-3
        assert all((a - b).norm() <= 0.02 * b.norm() for a, b in zip(*gradients, strict=True))


@torch.no_grad()
def test_fantasies_of_fantasies_border_the_first_model_until_they_are_many():
    model, (x, y), test = Model(*data(400)), data(24), torch.rand(70, 3).double()
    for count in range(8, 25, 8):
        with adasap(min_size=0) as run:
            model(test)
            model = model.get_fantasy_model(x[count - 8 : count], y[count - 8 : count])
            found = model(test)
        assert run.reports[-1].rows == (400 if count <= 16 else 424)
        assert run.reports[-1].columns == (8 if count <= 16 else 1)
        mean, covariance = posterior(model, test)
        assert_accurate(found, mean, covariance)
        assert relative(found.lazy_covariance_matrix @ mean, covariance @ mean) < 0.01


EDITS = {
    "lengthscale": lambda model: model.covar_module.base_kernel.initialize(lengthscale=0.2),
    "noise": lambda model: model.likelihood.initialize(noise=0.5),
    "mean": lambda model: model.mean_module.initialize(constant=3.0),
    "old target": lambda model: model.train_targets[:50].add_(1.0),
    "old input": lambda model: model.train_inputs[0][:50].mul_(0.5),
    "new input": lambda model: model.train_inputs[0][-1].fill_(0.5),
}


@pytest.mark.parametrize("name", EDITS)
@torch.no_grad()
def test_an_edited_fantasy_model_follows_the_edit(name):
    model, test = Model(*data(300)), torch.rand(40, 3).double()
    with adasap(min_size=0):
        model(test)
        fantasy = model.get_fantasy_model(*data(2))
        fantasy(test)
        EDITS[name](fantasy)
        found = fantasy(test)
    assert_accurate(found, *posterior(fantasy, test))


def test_one_fantasy_keeps_its_gradient_in_the_hyperparameters():
    model, test = Model(*data(300)), torch.rand(4, 3).double()
    with adasap(min_size=0, tolerance=1e-6), gpytorch.settings.detach_test_caches(False):
        model(test)
        fantasy = model.get_fantasy_model(*data(2))
        found = fantasy(test).mean
    parameter = fantasy.covar_module.base_kernel.raw_lengthscale
    slopes = (torch.autograd.grad(mean.sum(), parameter)[0] for mean in (found, posterior(fantasy, test)[0]))
    assert relative(*slopes) < 0.01


@torch.no_grad()
def test_a_bad_new_row_is_named():
    model, (x, y) = Model(*data(100)), data(2)
    with adasap(min_size=0), pytest.raises(ValueError, match="training targets"):
        model(x)
        model.get_fantasy_model(x, y * torch.nan)(x)
