"""What estimated variances promise: their error, its report, and what steps in where they fall short."""

import pickle
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels
from models import Hidden
from reference import Model, data, matern, noisy, posterior, rbf

from gpytorch_adasap import ConvergenceWarning, Run, adasap
from gpytorch_adasap.matrix._products import KernelProducts
from gpytorch_adasap.posterior import _local_variances, _variance_plan
from gpytorch_adasap.sites import _ladder
from gpytorch_adasap.sites._survey import Survey
from gpytorch_adasap.solvers import Adasap, Vecchia
from gpytorch_adasap.system._system import System

pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def errors_and_run(device):
    def measure(model, test, **options):
        expected = posterior(model.to(device), test.to(device))[1].diagonal()
        with adasap(min_size=0, **options) as run:
            found = model(test.to(device)).lazy_covariance_matrix.diagonal()
        return (found / expected - 1).abs().cpu(), run

    return measure


def with_noise(x, noise, kernel):
    noise = torch.as_tensor(noise).double().expand(len(x)).clone()
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
    return Model(x, torch.sin(5 * x).sum(1), kernel, likelihood=likelihood)


def rare_region(name, dims):
    x, noise = torch.rand(2500, dims).double(), 0.01
    middle = 0.5 + torch.randn(40, dims).double() * torch.rand(40, 1) * 0.05
    is_inside = (x - 0.5).norm(dim=1) < (x - 0.5).norm(dim=1).quantile(0.1)
    if name in ("cluster", "burst"):
        x[:200] = 0.5 + (name == "cluster") * 0.003 * torch.randn(200, dims)
    elif name == "hole":
        x = x[~is_inside]
    elif name in ("loud", "quiet"):
        noise = torch.where(is_inside, 10.0 if name == "loud" else 1e-5, 0.01)
    return x, noise, middle + 0.6 * (name == "outside")


@pytest.mark.parametrize(
    ("dims", "solver"), [(1, Vecchia()), (2, Vecchia()), (4, Adasap())], ids=["1", "2", "4"]
)
@pytest.mark.parametrize("name", ["cluster", "burst", "hole", "loud", "quiet", "outside"])
def test_no_rare_region_is_far_off(name, dims, solver, errors_and_run):
    x, noise, test = rare_region(name, dims)
    errors, run = errors_and_run(with_noise(x, noise, matern(1.5, 0.1 * dims)), test, solver=solver)
    assert run.variance_reports[0].converged and errors.max() < 0.2


def test_a_precise_row_does_not_hide_its_neighbours(errors_and_run):
    x = torch.rand(2000, 3).double()
    model = with_noise(x, torch.where(torch.arange(2000) < 60, 1e-6, 0.02), rbf(0.1))
    assert errors_and_run(model, x[:60] + 0.04 * torch.randn(60, 3))[0].max() < 0.15


def test_a_task_learns_from_the_rows_of_another(errors_and_run):
    """The first task has dense, noisy rows, and the second precise ones."""
    x, tasks = torch.rand(2400, 1).double(), torch.arange(2400)[:, None] % 2
    index = kernels.IndexKernel(2, 1, active_dims=[1]).double()
    index.covar_factor.data.fill_(1.0)
    index.var = torch.tensor([0.3, 0.3])
    kernel = kernels.MaternKernel(0.5, active_dims=[0]).initialize(lengthscale=3.0) * index
    model = with_noise(torch.cat([x, tasks], 1), torch.where(tasks[:, 0] == 0, 0.1, 1e-5), kernel)
    errors, _ = errors_and_run(model, torch.cat([torch.rand(100, 1), tasks[:100]], 1).double())
    assert errors.median() < 0.03 and errors.max() < 0.15


def test_rows_that_are_near_in_the_inputs_of_one_term_alone_are_found(errors_and_run):
    """Only one test point in two is near a row in the first input."""
    x = torch.rand(2000, 3).double()
    model = with_noise(
        x, 0.01, rbf(1e-6, active_dims=[0]) + rbf(1e-6, active_dims=[1]) + matern(active_dims=[2])
    )
    test = torch.rand(40, 3).double()
    test[::2, 0] = x[:20, 0]
    assert errors_and_run(model, test)[0].max() < 0.15


def test_the_report_is_true_and_a_tighter_tolerance_takes_more_sites(errors_and_run):
    model, test, sizes = Model(*data(3000, 7), rbf(0.6), 0.005), torch.rand(300, 7).double(), []
    for tolerance in (0.1, 0.015):
        errors, run = errors_and_run(model, test, variance_tolerance=tolerance)
        (report,) = run.variance_reports
        assert report.converged and report.median_error <= tolerance and str(report) in str(run)
        assert 0.5 < errors.median() / report.median_error < 2 and errors.median() < 1.2 * tolerance
        sizes.append(report.sites)
    assert sizes[0] < sizes[1]


def additive(rows):
    parts = [kernels.MaternKernel(active_dims=[axis]).initialize(lengthscale=0.3) for axis in range(4)]
    return Model(*data(rows, 4), kernels.AdditiveKernel(*parts))


@pytest.fixture
def few_sites(monkeypatch):
    """Stands in for a problem that 1,024 sites do not serve."""
    for module in ("posterior._variance_plan", "sites._ladder"):
        monkeypatch.setattr(f"gpytorch_adasap.{module}.MOST_SITES", 256)
    monkeypatch.setattr(_variance_plan, "_SIZES", (256,))


def test_a_missed_tolerance_takes_draws_and_warns_with_the_error(few_sites, monkeypatch, errors_and_run):
    monkeypatch.setattr(_variance_plan, "_DRAWS_FROM", 0.0)
    with pytest.warns(ConvergenceWarning, match="misses variance_tolerance=0.03") as caught:
        errors, run = errors_and_run(additive(2000), torch.rand(50, 4).double())
    (report,) = run.variance_reports
    assert not report.converged and report.draws == 128 and errors.median() < 2 * report.median_error
    assert f"{report.median_error:.1%}" in str(caught[0].message)


def test_a_missed_tolerance_gives_exact_variances_where_a_factor_is_allowed(few_sites, errors_and_run):
    errors, run = errors_and_run(additive(4100), torch.rand(20, 4).double())
    assert run.variance_reports[0].sites == 0 and errors.max() < 0.005


def test_draws_mend_a_poor_estimate_and_spare_a_good_one(few_sites, monkeypatch, errors_and_run):
    test = torch.rand(100, 4).double()
    good = errors_and_run(Model(*data(2000, 4), matern(1.5, 0.1)), test, num_variance_samples=2)[0]
    original = _local_variances.LocalVariances._estimates

    def spoilt(*arguments):
        logarithms, errors = original(*arguments)
        return logarithms + 0.7, torch.full_like(errors, 0.7)

    monkeypatch.setattr(_local_variances.LocalVariances, "_estimates", spoilt)
    mended, run = errors_and_run(Model(*data(2000, 4), matern(1.5, 0.1)), test, num_variance_samples=256)
    assert good.max() < 0.02 and mended.median() < 0.1 and run.reports[-1].columns == 256


@pytest.mark.parametrize("count", [5, 70])
def test_points_in_doubt_get_exact_columns_or_a_warning(count, monkeypatch, errors_and_run):
    monkeypatch.setattr(_local_variances, "_DOUBT", (-2.0, -1.0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        errors, run = errors_and_run(Model(*data(2000, 6), rbf(0.6)), torch.rand(count, 6).double())
    is_warned = any("70 of 70 points are in doubt" in str(entry.message) for entry in caught)
    assert is_warned == (count > 64) and (errors.max() < 0.002) == (count <= 64)


def test_a_last_larger_model_spares_points_in_doubt_their_solve(few_sites, monkeypatch, errors_and_run):
    """With the limits lowered, so that a small problem has such points."""
    problem, test = (*data(1500, 6), rbf(0.6)), torch.rand(20, 6).double()
    monkeypatch.setattr(_local_variances, "_DOUBT", (0.3, 0.4))
    _, solved = errors_and_run(Model(*problem), test)
    monkeypatch.setattr(_ladder, "_LAST_CLIMB", (0.2, 0.3))
    errors, spared = errors_and_run(Model(*problem), test)
    assert solved.reports[-1].columns == 20 and spared.reports[-1].columns < 5 and errors.max() < 0.03


@pytest.mark.parametrize("asked", ["variances", "left out", "fantasy"])
def test_with_a_cholesky_factor_only_what_gets_no_exact_column_climbs_last(asked, few_sites, monkeypatch):
    monkeypatch.setattr(_ladder, "_LAST_CLIMB", (-2.0, -1.0))
    monkeypatch.setattr(System, "may_factorise", True)
    model, test = Model(*data(1100, 3), matern(1.5, 0.1)), torch.rand(4, 3).double()
    with adasap(min_size=0):
        asked_model, found = model, model(test).variance
        if asked == "left out":
            found = model.prediction_strategy.leave_one_out()[1].flatten()
        elif asked == "fantasy":
            asked_model = model.get_fantasy_model(test, torch.zeros(4).double())
            found = asked_model(test).variance
    expected = posterior(asked_model, test)[1].diagonal()
    if asked == "left out":
        expected = 1 / noisy(model.covar_module, model.train_inputs[0], 0.05).inverse().diagonal()
    (part,) = model.prediction_strategy.posterior.parts
    assert (512 in part.estimator._ladder._calibrations) == (asked != "variances")
    assert (found / expected - 1).abs().max() < 0.02


def test_points_in_doubt_start_from_their_local_models(monkeypatch, errors_and_run):
    monkeypatch.setattr(_local_variances, "_DOUBT", (-2.0, -1.0))
    problem, test, passes = (*data(3000, 6), rbf(0.4), 0.002), torch.rand(4, 6).double(), []
    for is_exact in (False, True):
        errors, run = errors_and_run(Model(*problem), test, exact_variances=is_exact)
        passes.append(sum(report.passes for report in run.reports if report.columns == 4))
        assert errors.max() < 0.002
    assert 0 < passes[0] < 0.8 * passes[1]


@pytest.mark.parametrize(
    ("solver", "is_hidden"),
    [(Adasap(), False), (Vecchia(), False), (Adasap(), True)],
    ids=["dense", "near-linear", "far points that the kernel takes for near"],
)
def test_the_checks_are_exact_to_within_their_crosstalk(solver, is_hidden):
    model = Model(*data(2000, 2 + is_hidden), Hidden() if is_hidden else matern(1.5, 0.05), 0.01)
    with adasap(min_size=0, solver=solver) as run:
        _ = model(torch.rand(1, 2 + is_hidden).double()).variance
    part = model.prediction_strategy.posterior.parts[0]
    checks, matrix = part.solved.variances.checks, part.system.matrix
    inverse = matrix.square(np.arange(2000), torch.float64).inverse()
    cross = matrix.function.evaluate(matrix.coefficients, matrix.points, checks.points)
    free, left_out = matrix.scale - (cross * (inverse @ cross)).sum(0), 1 / inverse.diagonal() - 0.01
    errors = (checks.variances / free.where(checks.left_out < 0, left_out[checks.left_out]) - 1).abs()
    assert len(errors) == 12 * run.reports[1].columns and (checks.crosstalk < 0.02).double().mean() > 0.7
    assert errors.median() < 0.003 and (errors < 0.04 + 4 * checks.crosstalk).all()


def test_fast_pred_var_makes_one_solve_for_the_mean_and_variances(errors_and_run, device):
    model, test = Model(*data(2500, 6), matern(2.5, 0.5)), torch.rand(100, 6).double()
    mean, covariance = posterior(model, test)
    with gpytorch.settings.fast_pred_var():
        errors, run = errors_and_run(model, test)
    with adasap(min_size=0):
        shifts = (model(test.to(device)).mean.cpu() - mean).abs() / covariance.diagonal().sqrt()
    assert [(report.purpose, report.columns) for report in run.reports] == [("mean", 9)]
    assert errors.median() < 0.03 and shifts.median() < 0.05


def test_few_distinct_rows_are_exact_with_no_solve(errors_and_run):
    x = torch.rand(300, 2).double().repeat(8, 1)
    errors, run = errors_and_run(with_noise(x, 0.01 + torch.rand(2400), matern()), torch.rand(50, 2).double())
    assert len(run.reports) == 1 and errors.max() < 1e-6


def test_points_far_away_get_the_prior_and_spoil_no_other():
    model, test = Model(*data(1500)), torch.rand(4, 3).double()
    test[2], test[3] = 1e6, -1e80
    with adasap(min_size=0):
        found, alone = (model(points).lazy_covariance_matrix.diagonal() for points in (test, test[:1]))
    assert torch.allclose(found[0], alone, rtol=1e-9, atol=0)
    assert torch.allclose(found[2:], model.covar_module.outputscale, rtol=1e-3)


def test_a_run_pickled_with_no_variance_reports_still_prints():
    del (run := Run()).variance_reports
    assert str(pickle.loads(pickle.dumps(run))) == "no solves"


def test_variances_under_gpytorchs_floor_get_a_warning_with_the_remedy():
    x = torch.rand(2000, 1)
    model = Model(x, x[:, 0].sin(), rbf(0.5), 2e-4)
    expected = posterior(model, x[:50])[1].diagonal()
    with adasap(min_size=0), warnings.catch_warnings(record=True, action="always") as caught:
        prediction = model(x[:50])
        assert (model.likelihood(prediction).variance > 2e-4).all() and not caught
        with gpytorch.settings.min_variance(0, 0, 0):
            assert (prediction.variance / expected - 1).abs().max() < 0.15 and not caught
        count = int((prediction.variance == 1e-6).sum())
    assert count and any(f"raised {count} of 50 variances to its floor" in str(own.message) for own in caught)


@pytest.mark.parametrize("device", ["cpu"])  # At this size, a GPU's dense product is the quicker.
def test_near_linear_exact_variances_make_no_dense_product_of_all_rows(monkeypatch, errors_and_run):
    sizes, original = [], KernelProducts._spread

    def spread(self, coefficients, whole, *others):
        sizes.append(min(len(whole.a), len(whole.b)))
        return original(self, coefficients, whole, *others)

    monkeypatch.setattr(KernelProducts, "_spread", spread)
    model, test = Model(*data(4000, 1), matern(1.5, 0.05)), torch.rand(5, 1).double()
    errors, run = errors_and_run(model, test, solver=Vecchia(), exact_variances=True)
    assert run.reports[-1].purpose == "variances" and max(sizes) == 5 and errors.max() < 1e-3


@pytest.mark.slow
def test_with_many_inputs_the_survey_spares_sites(monkeypatch, errors_and_run):
    scales = torch.arange(1, 41).double() ** -0.5
    x, test = (torch.randn(rows, 40) * scales for rows in (4000, 300))
    errors, run = errors_and_run(with_noise(x, 1e-3, matern(2.5, 5.0)), test)
    monkeypatch.setattr(Survey, "explained", lambda self, points, *others: 0 * points[:, 0])
    _, without = errors_and_run(with_noise(x, 1e-3, matern(2.5, 5.0)), test[:1])
    assert errors.median() < 0.03 and errors.max() < 0.2
    assert run.variance_reports[0].sites < without.variance_reports[0].sites
