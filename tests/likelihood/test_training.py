import copy
import math
import warnings

import gpytorch
import pytest
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import PerformanceWarning
from models import MODELS
from reference import Model, data, log_likelihood, matern, noisy, posterior, rbf, relative
from torch.optim.optimizer import _global_optimizer_pre_hooks

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.routes._dense import DenseRoute
from gpytorch_adasap.solvers import Adasap, Vecchia


def objective(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return mll(model(*model.train_inputs), model.train_targets)


def gradient(value, model):
    return torch.cat([part.flatten() for part in torch.autograd.grad(value.sum(), list(model.parameters()))])


def adam(model, evaluate, steps=30):
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        (-evaluate(model)).backward()
        optimiser.step()


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("test batch", "both batches")])
def test_value_and_gradient_match_cholesky(name):
    model, _ = MODELS[name]()
    expected = log_likelihood(model)
    with adasap(min_size=0, num_probes=300) as run:
        found = objective(model)
    assert run.reports and found.shape == expected.shape and (found - expected).abs().max() < 0.005
    assert relative(gradient(found, model), gradient(expected, model)) < 0.05


def test_priors_count():
    model = Model(*data(300), matern(lengthscale_prior=gpytorch.priors.GammaPrior(30.0, 1.0)))
    expected = objective(model)
    with adasap(min_size=0):
        found = objective(model)
    assert abs(found - expected) < 0.01 and relative(gradient(found, model), gradient(expected, model)) < 0.05


@pytest.mark.parametrize(
    ("kernel", "dims", "noise"), [(rbf(0.5), 6, 1e-3), (matern(1.5, 0.02), 2, 1e-2), (rbf(), 1, 1e-6)]
)
def test_logdet(kernel, dims, noise):
    x, _ = data(2000, dims)
    with torch.no_grad():
        found = AdasapLinearOperator.from_kernel(kernel.double(), x, noise).logdet()
    # The documented error of the likelihood, which is half the log-determinant.
    assert abs(found - noisy(kernel, x, noise).logdet()) / 2000 < 6 / (2000 * 31) ** 0.5


@pytest.mark.parametrize("solver", [Adasap(), Vecchia()])
@torch.no_grad()
def test_the_value_is_unbiased_and_its_standard_error_is_true(solver):
    """A rough kernel with little noise, on which an early stop leaves a bias that no probes remove."""
    model, errors, claimed = Model(*data(1500), matern(1.5, 0.3), noise=1e-4), [], []
    exact = log_likelihood(model)
    for seed in range(16):
        with adasap(min_size=0, solver=solver, seed=seed, num_probes=64) as run:
            errors.append(objective(model) - exact)
        claimed.append(run.likelihood_reports[0].standard_error)
    errors, error = torch.stack(errors), sum(claimed) / 16
    assert errors.mean().abs() < error < 0.002 and 0.4 * error < errors.std() < 1.6 * error


def leave_one_out(model):
    score = gpytorch.mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model.train())
    return score(model(*model.train_inputs), model.train_targets)


@pytest.mark.parametrize("name", ["large", "batch", "fixed noise"])
def test_leave_one_out_scores_form_no_matrix(name):
    model = Model(*data(3000, 5), noise=0.02) if name == "large" else MODELS[name]()[0]
    with torch.no_grad():
        expected = leave_one_out(model)
    with adasap(min_size=0) as run, warnings.catch_warnings(action="error", category=PerformanceWarning):
        found = leave_one_out(model)
    assert run.reports and found.shape == expected.shape and (found - expected).abs().max() < 0.003


def test_the_gradient_of_leave_one_out_is_stock_codes_and_warns():
    model = Model(*data(300), matern(lengthscale_prior=gpytorch.priors.GammaPrior(30.0, 1.0)))
    expected = gradient(leave_one_out(model), model)
    with adasap(min_size=0) as run, pytest.warns(PerformanceWarning, match="gradient of leave-one-out"):
        found = [gradient(leave_one_out(model), model) for _ in range(2)]
    assert len(run.reports) == 1 and all(relative(own, expected) < 1e-6 for own in found)


def test_adam_reaches_choleskys_fit():
    model = Model(*data(800), matern(ard_num_dims=3), noise=0.5)
    stock = copy.deepcopy(model)
    adam(stock, log_likelihood)
    with adasap(min_size=0) as run:
        adam(model, objective)
    assert len(run.reports) == 30 and log_likelihood(model) > log_likelihood(stock) - 0.005


def test_steps_share_probes_and_warm_start_safely():
    model = Model(*data(1000, 5), noise=0.01)
    with adasap(min_size=0) as run:
        assert abs(objective(model) - objective(model)) < 1e-4
        values = []
        for n in (1000, 700):
            model.set_train_data(*data(n, 5), strict=False)
            values.append((objective(model), copy.deepcopy(model)))
    assert run.reports[1].passes <= 2 < run.reports[0].passes
    assert all(abs(value - log_likelihood(then)) < 0.01 for value, then in values)


def test_two_models_of_one_shape_keep_their_own_warm_starts():
    models = [Model(*data(1000, 5), noise=0.01) for _ in range(2)]
    with adasap(min_size=0) as run:
        values = [objective(model) for model in 2 * models]
    passes = [report.passes for report in run.reports]
    assert max(passes[2:]) <= 2 < min(passes[:2])
    assert all(
        abs(value - log_likelihood(model)) < 0.01 for value, model in zip(values, 2 * models, strict=True)
    )


def test_a_session_ends_with_the_outermost_context():
    model, hooks = Model(*data(1000, 5), noise=0.01), _global_optimizer_pre_hooks
    with adasap(min_size=0) as first:
        with adasap():
            objective(model)
        assert len(hooks) == 1
        objective(model)
    assert not hooks
    with pytest.raises(KeyboardInterrupt), adasap(min_size=0) as second:
        objective(model)
        raise KeyboardInterrupt
    AdasapLinearOperator.from_kernel(model.covar_module, *model.train_inputs, 0.1).logdet()
    assert not hooks and first.reports[1].passes < first.reports[0].passes == second.reports[0].passes


def test_adam_on_a_large_problem_continues_the_value_and_notices_new_data(monkeypatch):
    monkeypatch.setattr(DenseRoute, "solves_for_draws_from", 2000)
    model = Model(*data(2000, 2), matern(ard_num_dims=2), noise=0.5)
    with adasap(min_size=2000) as run:
        adam(model, objective, 10)
        found, trained = objective(model), copy.deepcopy(model)
        assert len(run.likelihood_reports) == 1
        slope = gradient(found, model)
        model.set_train_data(*data(2000, 2))
        torch.optim.Adam(model.parameters()).step()
        later = objective(model)
    expected = log_likelihood(trained)
    assert abs(found - expected) < 0.01 and relative(slope, gradient(expected, trained)) < 0.05
    with torch.no_grad():
        assert len(run.likelihood_reports) == 2 and abs(later - log_likelihood(model)) < 0.01


def test_a_line_search_sees_a_function_of_the_parameters_alone():
    model, values = Model(*data(7500, 2), matern(1.5, 0.1)), []
    with adasap() as run:
        adam(model, objective, 2)
        search = torch.optim.LBFGS(model.parameters(), lr=0, max_iter=1)
        for lengthscale in (0.1, 0.5, 0.3, 0.02, 0.1, 0.1001):
            model.covar_module.base_kernel.lengthscale = lengthscale
            search.step(lambda: values.append(objective(model)) or values[-1])
        (slope,) = torch.autograd.grad(objective(model), model.covar_module.base_kernel.raw_lengthscale)
    assert run.reports and abs(values[4] - values[0]) < 1e-5
    assert abs((values[5] - values[4]) / (slope * 1e-4 / (1 - math.exp(-0.1))) - 1) < 0.2


def test_torchs_lbfgs_reaches_choleskys_fit(monkeypatch):
    def fit(model, evaluate):
        def closure():
            search.zero_grad()
            (loss := -evaluate(model)).backward()
            return loss

        search = torch.optim.LBFGS(model.parameters(), max_iter=25, line_search_fn="strong_wolfe")
        search.step(closure)
        return model

    monkeypatch.setattr(DenseRoute, "solves_for_draws_from", 0)
    model = Model(*data(800), matern(ard_num_dims=3), noise=0.5)
    stock = fit(copy.deepcopy(model), log_likelihood)
    with adasap(min_size=0) as run:
        fit(model, objective)
    assert run.reports and log_likelihood(model) > log_likelihood(stock) - 0.005


def test_masked_targets_equal_a_model_on_the_subset():
    (x, y), test = data(500), torch.rand(8, 3).double()
    seen = torch.rand(500) > 0.3
    model, subset = Model(x, y.where(seen, torch.nan)), Model(x[seen], y[seen])
    with adasap(min_size=0, tolerance=1e-5) as run, gpytorch.settings.observation_nan_policy("mask"):
        prediction, value = model(test), objective(model)
    mean, covariance = posterior(subset, test)
    assert len(run.reports) == 2 and abs(value - log_likelihood(subset) * seen.double().mean()) < 0.01
    assert (
        relative(prediction.mean, mean) < 1e-3 and relative(prediction.variance, covariance.diagonal()) < 1e-2
    )


def test_non_finite_and_singular_steps_raise_and_leave_nothing_behind():
    x, y = data(300)
    model = Model(x.repeat(2, 1), torch.cat([y, -y]))
    good = copy.deepcopy(model.state_dict())
    with adasap(min_size=0):
        first = objective(model)
        model.covar_module.base_kernel.raw_lengthscale.data.fill_(torch.nan)
        with pytest.raises(NanError, match="hyperparameters"):
            objective(model)
        model.load_state_dict(good)
        model.covar_module.outputscale = 1e20
        with pytest.raises(NotPSDError):
            objective(model)
        model.load_state_dict(good)
        assert abs(objective(model) - first) < 0.01
