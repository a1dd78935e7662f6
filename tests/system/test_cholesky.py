"""The dense factor that takes over from the iterative solver."""

import pytest
import torch
from kernel_cases import embedded
from reference import LargestTensor, Model, data, matern, noisy, posterior, relative, residuals

from gpytorch_adasap import AdasapLinearOperator, adasap, solvers
from gpytorch_adasap.context._options import Options
from gpytorch_adasap.matrix._matrix import KernelMatrix
from gpytorch_adasap.matrix._noise import Noise
from gpytorch_adasap.matrix._shards import Shards
from gpytorch_adasap.routes import _router
from gpytorch_adasap.solvers._cholesky import Cholesky, CholeskyFactor
from gpytorch_adasap.support._checks import IndefiniteError


def matrix_of(x, noise):
    return KernelMatrix(*embedded(matern().double(), x), Noise(noise), Shards([x.device]))


@pytest.mark.parametrize("size", [1, 511, 512, 1300])
def test_panels_solve_exactly(size):
    x, rhs, noise = torch.rand(size, 3).double(), torch.randn(size, 3).double(), 0.01 + torch.rand(size)
    operator = AdasapLinearOperator.from_kernel(
        matern().double(), x, noise, solver=Cholesky(), tolerance=1e-9
    )
    assert residuals(noisy(matern(), x, noise), operator.solve(rhs), rhs).max() < 1e-6
    (report,) = operator.reports
    assert report.converged and report.residual < 1e-11 and (report.solver, report.passes) == ("Cholesky", 0)


def test_a_singular_matrix_has_no_factor():
    with pytest.raises(IndefiniteError):
        CholeskyFactor(matrix_of(torch.zeros(600, 2).double(), torch.zeros(600)))


@torch.no_grad()
def test_hundreds_of_columns_go_to_cholesky_and_a_few_do_not():
    model, test = Model(*data(4200, 6), noise=0.003), torch.rand(400, 6).double()
    with adasap(min_size=0) as run, LargestTensor() as largest:
        prediction = model(test)
        _ = model(test[:3]).variance
        model(test[:3]).sample(torch.Size([4]))
        assert {report.solver for report in run.reports} == {"Adasap"}
        covariance = prediction.covariance_matrix
    assert (run.reports[-1].solver, run.reports[-1].columns) == ("Cholesky", 400)
    assert relative(covariance, posterior(model, test)[1]) < 1e-6 and largest.entries <= 4200 * 600


@pytest.mark.parametrize(("noise", "dtype"), [(0.02, torch.float32), (0.002, torch.float64)])
@torch.no_grad()
def test_a_float32_model_gets_a_float32_factor_if_its_noise_allows(noise, dtype, monkeypatch):
    monkeypatch.setattr(_router, "_CHOLESKY_FROM", 0)
    model, test = Model(*data(2000, dtype=torch.float32), noise=noise), torch.rand(300, 3)
    with adasap(min_size=0) as run:
        covariance = model(test).covariance_matrix
    direct = model.prediction_strategy.posterior.parts[0].system.router._direct
    assert run.reports[-1].solver == "Cholesky" and direct.solver._factor._panels[0].dtype == dtype
    exact = posterior(model, test)[1]
    deviations = exact.diagonal().sqrt()
    assert ((covariance - exact) / deviations / deviations[:, None]).abs().max() < 0.002


def test_a_float32_factor_is_refined_to_a_tight_tolerance():
    x, rhs = torch.rand(900, 3).double(), torch.randn(900, 3).double()
    options = {"solver": Cholesky(torch.float32), "tolerance": 1e-9}
    weights = AdasapLinearOperator.from_kernel(matern().double(), x, 0.01, **options).solve(rhs)
    assert residuals(noisy(matern().double(), x, 0.01), weights, rhs).max() < 1e-8


@torch.no_grad()
def test_many_small_solves_end_on_cholesky_but_not_those_of_an_operator(monkeypatch):
    monkeypatch.setattr(_router, "_CHOLESKY_FROM", 0)
    x, y = data(1500, 5)
    model, operator = Model(x, y), AdasapLinearOperator.from_kernel(matern().double(), x, 0.05)
    with adasap(min_size=0) as run:
        for _ in range(6):
            _ = model(torch.rand(2, 5).double()).covariance_matrix
    operator.solve(torch.randn(1500, 200).double())
    assert run.reports[0].solver == operator.reports[0].solver == "Adasap"
    assert run.reports[-1].solver == "Cholesky"


@torch.no_grad()
def test_adasap_takes_over_from_a_factor_that_fails_and_no_other_is_tried(monkeypatch):
    def fail(*_):
        raise IndefiniteError

    monkeypatch.setattr(_router, "_CHOLESKY_FROM", 0)
    monkeypatch.setattr(CholeskyFactor, "_next_panel", fail)
    model, test = Model(*data(600, 5)), torch.rand(2, 200, 5).double()
    with adasap(min_size=0) as run:
        found = [model(points).covariance_matrix for points in test]
    assert [report.solver for report in run.reports] == ["Adasap", "Cholesky+Adasap", "Adasap"]
    assert relative(torch.stack(found), posterior(model, test)[1]) < 0.02


@pytest.mark.parametrize(
    "option",
    [{"solver": solvers.Adasap()}, {"max_cholesky_size": 0}, {"devices": ("cpu",)}, {"checkpoint": "file"}],
)
def test_options_that_rule_it_out(option):
    assert _router.allows_cholesky(Options(), 10_000) and not _router.allows_cholesky(Options(), 20_000)
    assert not _router.allows_cholesky(Options(**option), 10_000)
