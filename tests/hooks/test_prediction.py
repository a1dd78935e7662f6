import copy
import pickle
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.warnings import PerformanceWarning
from models import MODELS, Variational
from reference import LargestTensor, Model, data, matern, posterior, rbf, relative

from gpytorch_adasap import adasap
from gpytorch_adasap.solvers._adasap._sweeps import ExtrapolatedSweeps


@pytest.mark.parametrize("name", MODELS)
def test_posterior_matches_cholesky(name):
    model, inputs = MODELS[name]()
    mean, covariance = posterior(model, *inputs)
    with adasap(min_size=0, tolerance=1e-7) as run:
        prediction = model(*inputs)
    assert run.reports and prediction.loc.shape == mean.shape and relative(prediction.loc, mean) < 1e-5
    assert relative(prediction.covariance_matrix, covariance) < 1e-3
    assert relative(prediction.variance.flatten(), covariance.diagonal(dim1=-1, dim2=-2).flatten()) < 1e-3


def test_mean_is_solved_once_and_pays_for_no_variance():
    model, (x,) = MODELS["plain"]()
    with adasap(min_size=0) as run:
        for _ in range(3):
            assert model.likelihood(model(x)).mean.shape == (9,)
    assert len(run.reports) == 1


@pytest.mark.parametrize("detached", [True, False])
def test_gradients_of_the_mean_match_stock(detached):
    model, (x,) = MODELS["plain"]()
    leaves = [x.requires_grad_(), *model.covar_module.parameters()]
    with gpytorch.settings.detach_test_caches(detached):
        expected = torch.autograd.grad(model(x).mean.sum(), leaves)
        with adasap(min_size=0, tolerance=1e-8) as run:
            found = torch.autograd.grad(model(x).mean.sum(), leaves)
    assert run.reports and all(relative(*pair) < 1e-4 for pair in zip(found, expected, strict=True))


AWKWARD = {
    "repeated rows": lambda x, y: (x[:50].repeat(8, 1), y),
    "one location": lambda x, y: (x[:1].expand_as(x), y),
    "constant column": lambda x, y: (x * torch.tensor([1, 0, 1]), y),
    "zero targets": lambda x, y: (x, 0 * y),
    "three rows": lambda x, y: (x[:3], y[:3]),
    "one row": lambda x, y: (x[:1], y[:1]),
    "offset": lambda x, y: (x + 1e9, y),
    "far outlier": lambda x, y: (torch.cat([x[:1] + 1e4, x[1:]]), y),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data(name):
    x, y = AWKWARD[name](*data(400))
    shift = 1e9 * (name == "offset")
    test = torch.rand(7, 3).double() + shift
    mean, covariance = posterior(Model(x - shift, y), test - shift)
    with adasap(min_size=0, tolerance=1e-6) as run:
        prediction = Model(x, y)(test)
    assert run.reports and torch.allclose(prediction.mean, mean, atol=1e-4)
    assert torch.allclose(prediction.variance, covariance.diagonal(), rtol=1e-3)


def test_no_test_points():
    with adasap(min_size=0):
        prediction = Model(*data(100))(torch.empty(0, 3).double())
    assert prediction.mean.shape == prediction.variance.shape == prediction.sample().shape == (0,)


def test_inside_outside_and_inside_again():
    model, (x,) = MODELS["plain"]()
    stock = copy.deepcopy(model)(x)
    for _ in range(2):
        with adasap(min_size=0) as run:
            assert relative(model(x).mean, stock.mean) < 5e-3 and run.reports
        outside = model(x)
        assert torch.equal(outside.mean, stock.mean) and torch.equal(outside.variance, stock.variance)


CHANGES = {
    "targets": lambda model: model.set_train_data(targets=-model.train_targets),
    "state": lambda model: model.load_state_dict(Model(*data(), matern(lengthscale=0.1)).state_dict()),
    "noise in place": lambda model: model.likelihood.initialize(noise=2.0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_caches_follow_the_model(change):
    model, x = Model(*data(300)), torch.rand(5, 3).double()
    with adasap(min_size=0, tolerance=1e-6):
        model(x)
        CHANGES[change](model)
        found = model(x).mean
    assert relative(found, posterior(model, x)[0]) < 1e-4


def test_caches_follow_the_options():
    model, (x,) = MODELS["plain"]()
    for tolerance in (1e-2, 1e-8):
        with adasap(min_size=0, tolerance=tolerance):
            found = model(x).mean
    assert relative(found, posterior(model, x)[0]) < 1e-6


@pytest.mark.parametrize(
    ("options", "solves"),
    [
        *(({name: value}, []) for name, value in {"progress": False, "min_size": 9, "num_probes": 3}.items()),
        ({"exact_samples": True, "max_cholesky_size": 0}, []),
        ({"exact_variances": True}, ["variances"]),
        ({"num_variance_samples": 8}, ["variances"]),
        ({"num_features": 512}, ["variances"]),
        ({"tolerance": 1e-4}, ["mean", "variances"]),
        ({"seed": 1}, ["mean", "variances"]),
    ],
    ids=str,
)
def test_an_option_discards_only_the_solves_that_it_shapes(options, solves):
    model, test = Model(*data(1100)), torch.rand(5, 3).double()
    with adasap(min_size=0):
        assert (model(test).variance > 0).all()
        with adasap(**options) as run:
            found, fresh = model(test).variance, copy.deepcopy(model)
            assert list(dict.fromkeys(report.purpose for report in run.reports)) == solves
            assert relative(found, fresh(test).variance) < 1e-3


def test_a_lazy_variance_keeps_the_options_of_its_own_context():
    model, test = Model(*data(1100)), torch.rand(5, 3).double()
    with adasap(min_size=0, num_variance_samples=8) as first:
        prediction = model(test)
    with adasap(min_size=0, num_variance_samples=12) as second:
        assert (model(test).variance != prediction.variance).all()
    assert [run.reports[-1].columns for run in (first, second)] == [8, 12]


def test_saved_models_hold_nothing_of_ours():
    model, (x,) = MODELS["plain"]()
    with adasap(min_size=0, seed=0):
        mean, saved = model(x).mean, pickle.dumps(model)
        assert b"adasap" not in saved
        assert torch.equal(pickle.loads(saved)(x).mean, mean) and torch.equal(
            copy.deepcopy(model)(x).mean, mean
        )


def test_no_jump_at_min_size():
    (x, y), test = data(501), torch.rand(20, 3).double()
    with adasap(min_size=501) as run:
        below = Model(x[:500], y[:500])(test)
        assert not run.reports
        above = Model(torch.cat([x[:500], x[:1] + 50]), y)(test)
    assert run.reports and relative(above.mean, below.mean) < 5e-3
    assert relative(above.variance, below.variance) < 1e-2


def test_interrupt_leaves_the_model_usable(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model, (x,) = MODELS["plain"]()
    with monkeypatch.context() as scope, pytest.raises(KeyboardInterrupt), adasap(min_size=0):
        scope.setattr(ExtrapolatedSweeps, "advance", interrupt)
        model(x)
    with adasap(min_size=0) as run:
        found = model(x).mean
    assert len(run.reports) == 1 and relative(found, posterior(model, x)[0]) < 5e-3


def test_inference_mode_then_gradients():
    model, (x,) = MODELS["plain"]()
    with adasap(min_size=0):
        with torch.inference_mode():
            first = model(x).variance
        prediction = model(x.requires_grad_())
        (prediction.mean + prediction.variance).sum().backward()
    assert torch.allclose(prediction.variance, first) and x.grad.abs().sum() > 0


def test_nothing_quadratic_is_allocated():
    model, test = Model(*data(6000, 2, dtype=torch.float32)), torch.rand(6000, 2)
    with adasap(min_size=0) as run, LargestTensor() as largest:
        prediction = model.likelihood(model(test))
        assert prediction.variance.shape == prediction.sample().shape == (6000,)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        mll(model(*model.train_inputs), model.train_targets).backward()
    assert len({report.purpose for report in run.reports}) == 4 and largest.entries < 6000**2 / 10


class Coupled(Model):
    def forward(self, x):
        return super().forward(x - x.mean(-2, keepdim=True))


class Rescaled(Model):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x) * x.var())


class Dense(Model):
    def forward(self, x):
        return MultivariateNormal(
            self.mean_module(x), self.covar_module(x).to_dense() + torch.eye(len(x)) / 9
        )


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (Coupled, "each row"),
        (Rescaled, "each row"),
        (Dense, "not a lazy kernel"),
    ],
)
def test_unserved_models_run_stock_with_one_warning(make, reason):
    model, x = make(*data(200)), torch.rand(5, 3).double()
    stock = copy.deepcopy(model)(x).mean
    with adasap(min_size=100) as run, pytest.warns(PerformanceWarning, match=reason) as caught:
        assert torch.equal(model(x).mean, stock) and torch.equal(model(x).mean, stock)
    assert not run.reports and sum(w.category is PerformanceWarning for w in caught) == 1


def test_structured_and_variational_models_run_stock_in_silence():
    (x, y), likelihood = data(200, dtype=torch.float32), gpytorch.likelihoods.GaussianLikelihood()
    inducing = kernels.InducingPointKernel(rbf(), x[:20].clone(), likelihood)
    models = [
        Model(x, y, inducing, likelihood=likelihood),
        Model(x, y, kernels.LinearKernel()),
        Variational(x[:30]),
    ]
    for model in models:
        stock = model.eval()(x[:40]).mean
        with adasap(min_size=0) as run, warnings.catch_warnings():
            warnings.simplefilter("error", PerformanceWarning)
            assert torch.equal(model.train().eval()(x[:40]).mean, stock) and not run.reports


@pytest.mark.parametrize(
    ("spoil", "name"),
    [
        (lambda x, y, test: (x.index_fill(0, torch.tensor(300), torch.nan), y, test), "training inputs"),
        (lambda x, y, test: (x, y / (y > 0), test), "training targets"),
        (lambda x, y, test: (x, y[:-1], test), "training targets"),
        (lambda x, y, test: (x, y[:, None], test), "training targets"),
        (lambda x, y, test: (x, y, test / 0), "test inputs"),
        (lambda x, y, test: (x, y, test[:, :2]), "test inputs"),
    ],
)
def test_bad_data_is_named_before_any_solve(spoil, name):
    x, y, test = spoil(*data(), torch.rand(4, 3).double())
    with adasap(min_size=0) as run, pytest.raises(ValueError, match=name):
        Model(x, y)(test)
    assert not run.reports


def test_appended_rows_agree_with_a_fresh_model_and_warm_start():
    (x, y), test = data(2020, 4), torch.rand(30, 4).double()
    model = Model(x[:2000], y[:2000], noise=0.01)
    with adasap(min_size=0, seed=0) as run:
        model(test)
        fantasy = model.get_fantasy_model(x[2000:], y[2000:])(test).mean
        model.set_train_data(x, y, strict=False)
        appended = model(test).mean
    expected = posterior(model, test)[0]
    assert relative(fantasy, expected) < 3e-3 and relative(appended, expected) < 3e-3
    cold, *warm = (report.passes for report in run.reports)
    assert len(warm) == 2 and max(warm) < 0.7 * cold


def test_batched_fantasies_at_repeated_inputs_share_one_solve():
    x, y = data(400)
    x[:300] = x[0]
    model, test = Model(x, y), torch.rand(6, 3).double()
    with adasap(min_size=0, tolerance=1e-6) as run:
        model(test)
        fantasy = model.get_fantasy_model(x[:2], torch.randn(5, 2).double())
        found = fantasy(test)
    assert [report.columns for report in run.reports] == [1, 1]  # The new rows are one point.
    mean, covariance = posterior(fantasy, test)
    assert relative(found.mean, mean) < 1e-4 and relative(found.covariance_matrix, covariance) < 1e-2
    assert relative(fantasy(test).mean, mean) < 1e-6
    assert relative(model.get_fantasy_model(x[:2], fantasy.train_targets[:, -2:])(test).mean, mean) < 1e-6
