"""Variances and samples of kernels that are known only through their `forward`."""

import pytest
import torch
from differential.formulas import Cauchy
from gpytorch import kernels
from models import Hidden, Tanimoto
from reference import Model, assert_accurate, data, posterior

from gpytorch_adasap import adasap

pytestmark = pytest.mark.filterwarnings("error")


class OnWholeNumbers(Cauchy):
    def forward(self, a, b, **params):
        assert (a == a.round()).all() and (b == b.round()).all()
        return super().forward(a, b)


def cauchy_model(rows):
    x, y = data(rows, 2)
    return Model(
        x * torch.tensor([1, 100]), y, Cauchy(ard_num_dims=2).initialize(lengthscale=torch.tensor([0.1, 20]))
    )


@pytest.mark.parametrize("name", ["cauchy", pytest.param("hidden", marks=pytest.mark.slow)])
@torch.no_grad()
def test_variances_are_estimated(name):
    model = cauchy_model(2500) if name == "cauchy" else Model(*data(1300, 3), Hidden())
    test = model.train_inputs[0].amax(0) * torch.rand_like(model.train_inputs[0][:100])
    expected = posterior(model, test)
    with adasap(min_size=0) as run:
        assert_accurate(model(test), *expected)
    assert run.variance_reports[0].sites and sum(report.columns for report in run.reports) < 100


@torch.no_grad()
def test_a_kernel_that_refuses_other_points_gets_exact_variances():
    x, y = data(1500, 3)
    model, test = (
        Model((40 * x).round(), y, OnWholeNumbers().initialize(lengthscale=8)),
        (40 * x[:20]).round() + 1,
    )
    expected = posterior(model, test)
    with adasap(min_size=0) as run:
        assert_accurate(model(test), *expected, variance_tolerance=0.003)
    assert not run.variance_reports


@torch.no_grad()
@pytest.mark.slow
def test_costly_entries_are_evaluated_once_where_a_factor_fits():
    x = (torch.rand(7600, 64) < 0.2).double()
    y = x @ torch.randn(64).double() / 3 + 0.2 * torch.randn(7600)
    model = Model(x[:7500], y[:7500], kernels.ScaleKernel(Tanimoto()))
    expected = posterior(model, x[7500:])
    with adasap() as run:
        assert_accurate(model(x[7500:]), *expected, variance_tolerance=0.003)
    assert {(report.solver, report.backend) for report in run.reports} == {("Cholesky", "numba")}


@torch.no_grad()
def test_samples_at_many_points_take_a_column_each():
    model = cauchy_model(1200)
    test = torch.tensor([1.2, 100]) * torch.rand(1100, 2).double()
    test[1] = test[0]
    mean, covariance = posterior(model, test)
    with adasap(min_size=0, seed=0) as run:
        offsets = model(test).sample(torch.Size([64])) - mean
    assert sum(report.columns for report in run.reports) == 65 and torch.equal(
        *(offsets + mean).T[:2].float()
    )
    # Each of the covariance's leading directions, and each band of them, has its own variance.
    values, vectors = torch.linalg.eigh(covariance)
    ratios = ((offsets @ vectors).square() / values)[:, -240:]
    assert (ratios.view(64, 6, 40).mean((0, 2)) - 1).abs().max() < 0.12
    assert (ratios.mean(0).log().abs() < 0.8).all()
