"""`fit` against L-BFGS on a float64 Cholesky factor."""

import copy
import math

import gpytorch
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from models import MODELS, Deep, Variational
from optimum import exact_fit, exact_objective, fresh_model, shortfall, waves
from reference import LargestTensor, Model, assert_accurate, data, log_likelihood, matern, posterior, rbf

from gpytorch_adasap import ConvergenceWarning, adasap, fit
from gpytorch_adasap.fitting._level import Level

KINDS = [name for name in MODELS if name not in ("test batch", "both batches", "deep")]


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_model_reaches_choleskys_optimum(name):
    model, _ = MODELS[name]()
    with adasap(min_size=0) as run:
        report = fit(model)
    assert report.converged and run.likelihood_reports and run.fit_reports == [report] and not model.training
    assert abs(report.log_likelihood - log_likelihood(model).mean()) < 4 * report.log_likelihood_error + 1e-3
    assert shortfall(model, evaluations=12) < 0.005


@pytest.mark.parametrize("seed", range(4))
def test_units_and_irrelevant_inputs_do_not_matter(seed):
    torch.manual_seed(seed)
    x, y = data(500, 2)
    x = torch.cat([x, torch.rand(500, 2).double()], dim=1)
    units, height = 10 ** (10 * torch.rand(4).double() - 5), 10 ** float(5 * torch.rand(()))
    plain, raw = (
        fresh_model(x, y),
        fresh_model((x + 20) * units, (y + 100) * height).to([torch.float32, torch.float64][seed % 2]),
    )
    exact_fit(plain)
    report = fit(raw)
    assert report.converged and log_likelihood(raw) + math.log(height) > log_likelihood(plain) - 0.005
    lengthscales = raw.covar_module.base_kernel.lengthscale[0] / units
    assert lengthscales[2:].min() > 10 * lengthscales[:2].max()


@pytest.mark.parametrize("name", ["multitask", "fixed noise", "composite"])
def test_the_targets_units_do_not_matter_to_sums_of_variances(name):
    plain, _ = MODELS[name]()
    raw = copy.deepcopy(plain)
    raw.train_targets = 100 * raw.train_targets
    if name == "fixed noise":
        raw.likelihood.noise_covar.noise = 1e4 * raw.likelihood.noise_covar.noise
    assert fit(raw).log_likelihood + math.log(100) > fit(plain).log_likelihood - 0.005


@pytest.mark.slow
def test_a_lengthscale_far_below_the_spread_is_found():
    x = torch.rand(20_000, 1).double()
    model = fresh_model(x, waves(x / 3e-4) + 0.2 * torch.randn(20_000).double(), kernels.RBFKernel)
    with adasap() as run, LargestTensor() as largest:
        found = fit(model).hyperparameters
    assert run.reports[-1].solver == "Vecchia" and largest.entries < 20_000**2 / 100
    assert abs(found["covar_module.base_kernel.lengthscale"] / 3e-4 - 1) < 0.1
    assert abs(found["likelihood.noise_covar.noise"] / 0.04 - 1) < 0.05


@pytest.mark.parametrize("repeats_targets", [False, True])
@pytest.mark.slow
def test_repeated_rows(repeats_targets):
    x, y = data(700, 5, noise=0.3)
    again = y[:300] + 0.3 * torch.randn(300).double() * (torch.arange(300) >= 280 * repeats_targets)
    model = fresh_model(torch.cat([x, x[:300]]), torch.cat([y, again]))
    assert fit(model, min_size=0).converged and shortfall(model) < 0.005


def test_noiseless_data_takes_the_noise_to_its_bound():
    model = fresh_model(*data(600, noise=0.0))
    assert fit(model, min_size=0).converged and shortfall(model) < 0.005
    assert model.likelihood.noise < 1.01e-4 and all(own.isfinite().all() for own in model.parameters())


def test_noiseless_data_with_no_bound_stops_where_float64_does_and_says_so():
    (x, y), test = data(400, 2, noise=0.0), torch.rand(20, 2).double()
    model = Model(
        x, y, rbf(), likelihood=likelihoods.GaussianLikelihood(noise_constraint=constraints.Positive())
    )
    with pytest.warns(ConvergenceWarning, match="all but noiseless"):
        assert not fit(model).converged
    assert (posterior(model, test)[0] - torch.sin(5 * test).sum(-1)).abs().max() < 1e-3


def test_priors_constraints_and_frozen_parameters_count():
    base = kernels.MaternKernel(
        ard_num_dims=3,
        lengthscale_prior=priors.GammaPrior(40.0, 200.0),
        lengthscale_constraint=constraints.Interval(0.01, torch.tensor([5.0, 5.0, 0.15])),
    )
    model = Model(*data(300), kernels.ScaleKernel(base), noise=0.2)
    model.likelihood.requires_grad_(False)
    frozen, without_prior = model.likelihood.raw_noise.clone(), copy.deepcopy(model)
    without_prior.covar_module.base_kernel._priors.clear()
    report, _ = fit(model), fit(without_prior)
    assert shortfall(model) < 1e-3 and exact_objective(model) > exact_objective(model, without_prior) + 0.02
    assert torch.equal(model.likelihood.raw_noise, frozen) and 0.1499 < base.lengthscale[0, 2] < 0.15
    assert abs(report.log_likelihood - log_likelihood(model)) < 1e-9 and len(report.hyperparameters) == 3


def test_a_linear_mean_is_that_of_generalised_least_squares():
    x, y = data(500)
    x, trend = x * torch.tensor([1e3, 1.0, 1e-2]), torch.tensor([2.0, -3e3, 5e5]).double()
    model = Model(x, y + x @ trend + 1e4, matern(ard_num_dims=3), mean=means.LinearMean(3))
    report, basis = fit(model), torch.cat([x, torch.ones(500, 1)], dim=1)
    with torch.no_grad():
        solved = torch.linalg.solve(model.likelihood(model.forward(x)).covariance_matrix, basis)
        covariance = torch.linalg.inv(basis.T @ solved)
    found, errors = (
        torch.cat([own["mean_module.weights"][:, 0], own["mean_module.bias"]])
        for own in (report.hyperparameters, report.standard_errors)
    )
    assert ((found - covariance @ solved.T @ model.train_targets).abs() < 0.5 * errors).all()
    assert torch.allclose(errors, covariance.diagonal().sqrt(), rtol=1e-3)


def test_masked_targets_are_left_out():
    (x, y), seen = data(1500), torch.rand(1500) > 0.2
    masked, subset = fresh_model(x, y.where(seen, torch.nan)), fresh_model(x[seen], y[seen])
    with gpytorch.settings.observation_nan_policy("mask"):
        found = fit(masked)
    assert abs(found.log_likelihood - fit(subset).log_likelihood) < 1e-4


@pytest.mark.parametrize(("inputs", "solver"), [(6, "Adasap"), (2, "Vecchia")])
def test_a_served_size_from_fit_to_prediction_to_refit(inputs, solver):
    x, scales = (
        torch.rand(7620, inputs).double(),
        torch.linspace(1, 3, inputs).double() * (0.3 if inputs > 3 else 0.02),
    )
    y, test = waves(x / scales) + 0.2 * torch.randn(7620).double(), torch.rand(50, inputs).double()
    model = fresh_model(x[:7600], y[:7600], kernels.RBFKernel)
    report = fit(model, seed=0)
    with adasap() as run, torch.no_grad():
        prediction = model(test)
    assert (
        report.converged
        and report.steps <= 4
        and (run.reports[0].passes, run.reports[0].solver) == (0, solver)
    )
    for name, truth in (
        ("covar_module.base_kernel.lengthscale", scales),
        ("likelihood.noise_covar.noise", 0.04),
    ):
        errors = report.standard_errors[name]
        assert ((report.hyperparameters[name] - truth).abs() < 5 * errors).all() and (
            errors < 0.1 * truth
        ).all()
    with torch.no_grad():
        assert_accurate(prediction, *posterior(model, test))
        assert abs(report.log_likelihood - log_likelihood(model)) < 4 * report.log_likelihood_error < 0.01
    larger = fresh_model(x, y, kernels.RBFKernel)
    larger.load_state_dict(model.state_dict())
    assert fit(larger).steps <= 2


@pytest.mark.parametrize("options", [{}, {"min_size": 0}])
def test_standard_errors_are_those_of_the_exact_hessian(options):
    x = torch.rand(800, 2).double()
    model = fresh_model(x, waves(x / 0.07) + 0.3 * torch.randn(800).double(), kernels.RBFKernel)
    report, distances = fit(model, **options), (x[:, None] - x).square()

    def loss(values):
        noise, constant, scale, lengthscales = values.split([1, 1, 1, 2])
        matrix = scale * (-distances @ lengthscales**-2 / 2).exp() + noise * torch.eye(800)
        return -torch.distributions.MultivariateNormal(constant.expand(800), matrix).log_prob(
            model.train_targets
        )

    values, errors = (
        torch.cat([t.flatten() for t in own.values()])
        for own in (report.hyperparameters, report.standard_errors)
    )
    assert torch.allclose(
        errors, torch.autograd.functional.hessian(loss, values).inverse().diagonal().sqrt(), rtol=0.2
    )
    assert f"lengthscale: {values[3]:.4g} ± {errors[3]:.2g}" in str(report)


def test_a_small_fitted_model_is_not_left_to_conjugate_gradients():
    x, test = torch.rand(1000, 3), torch.rand(40, 3)
    model = Model(x, torch.sin(5 * x).sum(-1) + 0.1 * torch.randn(1000), matern())
    fit(model)
    twin, exact = copy.deepcopy(model), posterior(model, test)
    with adasap() as run, torch.no_grad():
        assert_accurate(twin(test), *exact)
    with adasap(min_size=2000) as declined, torch.no_grad():
        stock = model(test)
    assert run.reports and not declined.reports
    with pytest.raises(AssertionError):
        assert_accurate(stock, *exact)


@pytest.mark.slow
def test_a_network_does_better_than_a_usual_adam_loop():
    x = torch.rand(520, 3).double()
    model = Deep(x, (8 * x[:, 0] * x[:, 1]).sin() + 0.1 * torch.randn(520).double())
    stock = copy.deepcopy(model)
    optimiser = torch.optim.Adam(stock.parameters(), lr=0.03)
    for _ in range(60):
        optimiser.zero_grad()
        (-log_likelihood(stock)).backward()
        optimiser.step()
    report = fit(model)
    assert report.converged and log_likelihood(model) > log_likelihood(stock)
    assert not [name for name in report.hyperparameters if "network" in name]


def test_a_model_with_nothing_to_fit_gets_its_likelihood():
    model = Model(*data(300)).requires_grad_(False)
    assert abs(fit(model).log_likelihood - log_likelihood(model)) < 1e-9


@pytest.mark.parametrize(
    ("options", "reason"), [({"max_steps": 1}, "used up its 1 step"), ({"max_passes": 1}, "max_passes")]
)
@pytest.mark.filterwarnings("ignore:The solve stopped")
def test_a_fit_that_falls_short_says_why(options, reason):
    with pytest.warns(ConvergenceWarning, match=f"stopped short.*{reason}"):
        assert not fit(fresh_model(*data(600)), min_size=0, **options).converged


def stop_at(monkeypatch, step, error):
    """Returns the sizes of the evaluations before it."""
    sizes, evaluate = [], Level.__call__

    def counted(level, position):
        if len(sizes) == step or (step == "second on all rows" and sizes.count(1200) == 1):
            level.coordinates.move_model(position + 3)
            raise error
        sizes.append(level.size)
        return evaluate(level, position)

    monkeypatch.setattr(Level, "__call__", counted)
    return sizes


def test_an_interruption_leaves_the_best_so_far_and_an_error_the_first(monkeypatch):
    model = fresh_model(*data(1200)).train()
    first, before = copy.deepcopy(model.state_dict()), log_likelihood(model)
    with monkeypatch.context() as patched, pytest.raises(RuntimeError):
        stop_at(patched, 5, RuntimeError)
        fit(model)
    assert model.training and all(torch.equal(first[name], own) for name, own in model.state_dict().items())
    stop_at(monkeypatch, 5, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(model)
    assert log_likelihood(model) > before + 1


def test_an_interrupted_refit_keeps_the_earlier_fit(monkeypatch):
    fit(model := fresh_model(*data(4400, 2)))
    before, evaluate = copy.deepcopy(model), Level.value

    def interrupted(level, position):
        if level.size > 1000:
            raise KeyboardInterrupt
        return evaluate(level, position)

    monkeypatch.setattr(Level, "value", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(model)
    assert all(map(torch.allclose, model.parameters(), before.parameters()))


@pytest.mark.parametrize("rows", [1, 2, 50])
def test_tiny_data_with_constant_targets(rows):
    model = fresh_model(torch.rand(rows, 2).double(), torch.full((rows,), 7.0).double())
    with torch.no_grad():
        assert fit(model).converged and (model(torch.rand(3, 2).double()).mean - 7).abs().max() < 0.01


def test_a_killed_fit_goes_on_from_its_checkpoint(monkeypatch, tmp_path):
    (x, y), options = data(1200), {"checkpoint": tmp_path / "fit", "min_size": 0, "tolerance": 1e-4}
    with monkeypatch.context() as patched, pytest.raises(SystemExit):
        stop_at(patched, "second on all rows", SystemExit)
        fit(fresh_model(x, y), **options)
    sizes, model = stop_at(monkeypatch, None, None), fresh_model(x, y)
    with adasap(**options):
        assert fit(model).converged and set(sizes) == {1200}
        model(x[:3] + 0.01)
    assert shortfall(model) < 0.002
    saved = (tmp_path / "fit").read_bytes()
    with pytest.warns(RuntimeWarning, match="another problem"):
        fit(fresh_model(x[:300], y[:300]), **options)
    assert (tmp_path / "fit").read_bytes() == saved
    (tmp_path / "fit").write_bytes(saved[:99])
    with pytest.raises(ValueError, match="truncated"):
        fit(model, **options)


def test_the_bar(capsys):
    fit(fresh_model(*data(100)), progress=True)
    assert "a row on 100 rows" in capsys.readouterr().err


def test_bad_input_gets_a_clear_error():
    x, y = data(100)
    for model, options, error, message in [
        (Variational(x), {}, TypeError, "ExactGP"),
        (Model(x, y, kernels.LinearKernel()), {}, TypeError, "cannot serve this model: LinearKernel"),
        (Model(x, y.where(y > 0, torch.nan)), {}, ValueError, "NaN.*targets"),
        (Model(x / 0, y), {}, ValueError, "training inputs"),
        (Model(x, y[:50]), {}, ValueError, "shape"),
        (Model(x, y), {"max_steps": 0}, ValueError, "max_steps"),
        (Model(x, y), {"tolerence": 0.1}, TypeError, "tolerence"),
    ]:
        with pytest.raises(error, match=message):
            fit(model, **options)
