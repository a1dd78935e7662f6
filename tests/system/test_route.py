"""The near-linear route as the default takes it, at sizes where it does."""

import copy
import math

import gpytorch
import pytest
import torch
from geometries import points
from gpytorch import kernels
from reference import (
    LargestTensor,
    Model,
    assert_accurate,
    assert_moments,
    data,
    log_likelihood,
    matern,
    posterior,
    rbf,
    relative,
)

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.likelihood._lanczos import by_lanczos
from gpytorch_adasap.matrix._shards import Shards
from gpytorch_adasap.policy._rates import RATES
from gpytorch_adasap.solvers import Adasap, Vecchia, _vecchia
from gpytorch_adasap.solvers._vecchia._factor import InverseFactor

NEAR_LINEAR = {("Vecchia", "split")}


def routes(run):
    return {(report.solver, report.backend) for report in run.reports}


def revisited(inputs, kernel, noise, places=3400, visits=5):
    """A large model, and a small one with the same posterior: that of each place's mean target."""
    x, y = data(places, inputs, noise=0.0)
    y = y + noise**0.5 * torch.randn(visits, places)
    return Model(x.repeat(visits, 1), y.flatten(), kernel, noise), Model(
        x, y.mean(0), copy.deepcopy(kernel), noise / visits
    )


CASES = {
    "series": lambda: (1, matern(1.5, 0.005), 0.1),
    "rough map": lambda: (2, matern(0.5, 0.3), 1e-2),
    "crowded map": lambda: (2, rbf(0.3), 0.3),
    "space and time": lambda: (3, matern(1.5, 0.2, ard_num_dims=3) + rbf(0.5), 0.01),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("threaded")
@torch.no_grad()
def test_default_predictions_match_cholesky(name):
    model, small = revisited(*CASES[name]())
    test = 1.2 * torch.rand(300, model.train_inputs[0].shape[1]).double() - 0.1
    expected = posterior(small, test)
    if name == "rough map":
        model, test = model.float(), test.float()
    with adasap() as run, LargestTensor() as largest:
        assert_accurate(model(test), *expected)
    assert routes(run) == NEAR_LINEAR and largest.entries < 17_000 * 150


@pytest.mark.parametrize("rows", [7500, 16_300])
@torch.no_grad()
def test_the_route_follows_the_cost_at_the_smallest_served_sizes(rows):
    seasonal = kernels.PeriodicKernel().initialize(period_length=0.05) * rbf(0.5) + matern(1.5, 0.01)
    (model, small), test = revisited(1, seasonal, 0.05, rows // 10, 10), torch.rand(50, 1).double()
    expected = posterior(small, test)
    with adasap() as run:
        assert_accurate(model(test), *expected)
    assert (run.reports[0].solver, run.reports[0].backend) in NEAR_LINEAR


@torch.no_grad()
def test_a_few_precise_rows_are_right_in_their_own_deviations():
    (x, y), noise = data(1700, 2, noise=0.0), torch.full((1700,), 0.1).double()
    noise[:3] = 1e-5
    y, likelihood = (
        y + noise.sqrt() * torch.randn(10, 1700),
        gpytorch.likelihoods.FixedNoiseGaussianLikelihood,
    )
    model = Model(x.repeat(10, 1), y.flatten(), matern(1.5, 0.2), likelihood=likelihood(noise.repeat(10)))
    mean, covariance = posterior(
        Model(x, y.mean(0), matern(1.5, 0.2), likelihood=likelihood(noise / 10)), x[:50]
    )
    with adasap() as run:
        errors = (model(x[:50]).mean - mean) / covariance.diagonal().sqrt()
    assert routes(run) == NEAR_LINEAR and errors.abs().max() < 0.2


@pytest.mark.parametrize("name", CASES)
def test_default_likelihood_and_gradient_match_cholesky(name):
    model, small = revisited(*CASES[name](), places=1700, visits=10)
    with adasap() as run:
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        found, again = (mll(model(*model.train_inputs), model.train_targets) for _ in range(2))
    # The scatter about each place's mean is noise alone.
    noise, scatter = 10 * small.likelihood.noise[0], model.train_targets.view(10, -1).var(0).mean()
    expected = (
        log_likelihood(small) - 4.5 * (scatter / noise + (2 * math.pi * noise).log()) - math.log(10) / 2
    ) / 10
    slopes = []
    for value, own in ((found, model), (expected, small)):
        in_noise, *others = (g.flatten() for g in torch.autograd.grad(value, list(own.parameters())))
        # In the noise's logarithm, which the two models share.
        in_noise = in_noise * own.likelihood.noise / own.likelihood.raw_noise.sigmoid()
        slopes.append(torch.cat([in_noise, *others]).detach())
    assert routes(run) == NEAR_LINEAR and abs(found - expected) < 2e-3 and abs(found - again) < 2e-5
    assert (slopes[0] - slopes[1]).norm() < 0.02 * slopes[1].norm() + 2e-3


@torch.no_grad()
def test_many_test_points_take_a_split_product_and_samples_have_the_right_moments(monkeypatch):
    (model, small), test = revisited(*CASES["series"](), 1700, 10), torch.rand(20_000, 1).double()
    mean, covariance = posterior(small, test[:20])
    with adasap(num_features=512) as run:
        few = model(test[:20])
        assert_moments(few.sample(torch.Size([200])), mean, covariance)
        monkeypatch.setattr("gpytorch_adasap.matrix._products.KernelProducts._spread", None)
        assert ((model(test).mean[:20] - few.mean) / covariance.diagonal().sqrt()).abs().max() < 0.02
    assert routes(run) == NEAR_LINEAR


@pytest.mark.parametrize("geometry", ["lattice", "clusters", "repeats", "sphere"])
def test_variances_on_uneven_data_are_right_smooth_and_alone(geometry):
    x = points(geometry, 4200)
    noise = 10 ** (-3 + 2 * torch.rand(4200).double())
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
    model = Model(
        x, (5 * x).sin().sum(1) + noise.sqrt() * torch.randn(4200), matern(1.5, 0.2), likelihood=likelihood
    )
    line = x[0].lerp(x[1], torch.linspace(0, 0.1, 200).double()[:, None]).requires_grad_()
    test = torch.cat([x[:100] + 0.003, torch.rand(50, x.shape[1])])
    with adasap(min_size=0, solver=Vecchia()):
        with torch.no_grad():
            found, plain = model(test), model(line.detach()).variance
        variances, alone = model(line).variance, model(line[77:78].detach()).variance
    with torch.no_grad():
        assert_accurate(found, *posterior(model, test))
    slopes = torch.autograd.grad(variances.sum(), line)[0] @ (line[1] - line[0]).detach()
    assert torch.allclose(plain, variances, rtol=1e-6) and torch.allclose(alone, variances[77], rtol=1e-6)
    assert relative((slopes[1:] + slopes[:-1]) / 2, variances.diff()) < 0.15


def solved_by(kernel, d, columns=1, rows=17_000, **options):
    x, y = data(rows, d)
    with torch.no_grad():
        operator = AdasapLinearOperator.from_kernel(kernel.double(), x, 0.1, **options)
        (system,) = operator._systems()[1]
        return type(system.router.for_solve(columns, may_factorise=False)[0].settings)


def test_the_cost_model_picks_the_solver(monkeypatch):
    assert solved_by(matern(), 3) is solved_by(matern(active_dims=[0, 4]), 6) is Vecchia
    assert solved_by(matern(), 2, solver=Adasap()) is solved_by(matern(), 4) is Adasap
    assert (
        solved_by(matern(), 2, rows=1000)
        is solved_by(matern(active_dims=[0]) * matern(active_dims=[1]), 2)
        is Adasap
    )
    assert solved_by(kernels.RQKernel(), 2) is solved_by(kernels.PeriodicKernel() * matern(), 1) is Vecchia
    assert all(solved_by(matern(), d, rows=rows) is Vecchia for d in (1, 2) for rows in (7500, 16_300))
    rough = matern(0.5, 0.1) + matern(0.5, 0.3)
    assert solved_by(rough, 3, tolerance=1e-4) is Vecchia
    assert solved_by(rough, 3, columns=64, tolerance=1e-4) is Adasap
    monkeypatch.setattr(Shards, "dense_speed", 400)
    assert solved_by(matern(), 2) is Adasap


@torch.no_grad()
def test_adasap_takes_over_from_a_slow_solve(monkeypatch):
    monkeypatch.setattr(_vecchia._Iteration, "advance", lambda self, allowance: 1.0)
    (model, small), test = revisited(2, matern(1.5, 0.02), 0.1, 1700, 10), torch.rand(50, 2).double()
    with adasap() as run:
        assert_accurate(model(test), *posterior(small, test))
    assert [report.solver for report in run.reports] == ["Vecchia+Adasap", "Adasap"]


@torch.no_grad()
def test_checkpoints_and_devices_serve_both_routes(tmp_path):
    (x, y), kernel = data(17_000, 2), matern(1.5, 0.02).double()
    results = []
    for options in ({"devices": ["cpu", "cpu"]}, {}, {"solver": Adasap()}):
        operator = AdasapLinearOperator.from_kernel(kernel, x, 0.05, checkpoint=tmp_path / "solve", **options)
        results.append((operator.solve(y), operator.reports[0]))
    assert [report.solver for _, report in results] == ["Vecchia", "Vecchia", "Adasap"]
    assert results[0][1].passes > 2 and all(report.passes == 1 for _, report in results[1:])
    image = kernel(x[:200], x).to_dense() @ results[0][0] + 0.05 * results[0][0][:200]
    assert relative(image, y[:200]) < 1.5e-3 and relative(results[2][0], results[0][0]) < 1e-6


def test_training_leaves_a_slow_factor_and_does_not_try_it_at_each_step(monkeypatch):
    tries = []

    def settling_on_leaves_alone(system, problem, *others):
        parts = by_lanczos(system, problem, *others)
        is_sparse = isinstance(problem.whiten.__self__, InverseFactor)
        return parts._replace(is_settled=tries.append(1)) if is_sparse else parts

    monkeypatch.setattr("gpytorch_adasap.likelihood._estimator.by_lanczos", settling_on_leaves_alone)
    monkeypatch.setattr("gpytorch_adasap.routes._costs.RATES", RATES._replace(planning=0.0))
    monkeypatch.setattr(Shards, "dense_speed", 0.01)
    model = Model(*data(1000, 2))
    with adasap(min_size=0) as run, torch.no_grad():
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        values = [mll(model(*model.train_inputs), model.train_targets) for _ in range(2)]
    assert len(tries) == 1 and routes(run) == {("Adasap", "numba")}
    assert all(abs(value - log_likelihood(model)) < 0.01 for value in values)
