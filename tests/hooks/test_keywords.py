"""Keywords of `forward`, and the attributes of a prediction strategy, mean what they do in stock code."""

import copy
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.warnings import PerformanceWarning
from reference import Model, assert_moments, data, dense, matern, noisy, posterior, rbf, relative

from gpytorch_adasap import adasap

TIGHT = {"min_size": 0, "tolerance": 1e-7}


class Additive(Model):
    def __init__(self, x, y):
        parts = rbf(0.3, active_dims=[0]), matern(active_dims=[1, 2]), kernels.LinearKernel(active_dims=[1])
        super().__init__(x, y, kernels.AdditiveKernel(*parts), mean=gpytorch.means.ZeroMean())

    def forward(self, x, part=None, stretch=1.0, shift=0.0):
        kernel = self.covar_module if part is None else self.covar_module.kernels[part]
        return MultivariateNormal(self.mean_module(x) + shift, kernel(stretch * x))


def component(model, part, test, seen=slice(None)):
    """The mean and covariance of one part, given observations of the sum."""
    x, y, own = model.train_inputs[0][seen], model.train_targets[..., seen], model.covar_module.kernels[part]
    gains = torch.linalg.solve(noisy(model.covar_module, x, 0.05), dense(own, x, test)).mT
    return (gains @ y[..., None])[..., 0], dense(own, test) - gains @ dense(own, x, test)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("part", range(3))
def test_a_keyword_picks_one_additive_part(part, batch):
    model, test = Additive(*data(300)), torch.rand(*batch, 70, 3).double()
    (mean, covariance), vector = component(model, part, test), torch.randn(70, 1).double()
    with adasap(**TIGHT) as run, warnings.catch_warnings(action="error"):
        model(test)
        found = model(test, part=part)
        assert len(run.reports) == 1 and relative(found.mean, mean) < 1e-4
        assert relative(found.variance, covariance.diagonal(dim1=-1, dim2=-2)) < 1e-3
        assert relative(found.lazy_covariance_matrix @ vector, covariance @ vector) < 1e-3
        assert relative(found.covariance_matrix, covariance) < 1e-3


def test_the_parts_sum_to_the_whole_at_a_served_size():
    model, test = Additive(*data(7500)), torch.rand(20, 3).double()
    with torch.no_grad(), adasap() as run:
        whole = model(test).mean
        parts = sum(model(test, part=part).mean for part in range(3))
    assert len(run.reports) == 1 and relative(parts, whole) < 1e-3


def test_a_part_has_samples_and_gradients():
    model, test = Additive(*data(300)), torch.rand(6, 3).double().requires_grad_()
    stock = copy.deepcopy(model)

    def slopes(model):
        model(test)
        part = model(test, part=0)
        return [torch.autograd.grad(v.sum(), test, retain_graph=True)[0] for v in (part.mean, part.variance)]

    with adasap(**TIGHT) as run:
        found, samples = slopes(model), model(test, part=1).sample(torch.Size([400]))
    assert run.reports and all(relative(*pair) < 1e-2 for pair in zip(found, slopes(stock), strict=True))
    assert_moments(samples, *component(model, 1, test))


def test_a_part_of_a_batch_of_masked_targets():
    (x, y), test, seen = data(300), torch.rand(6, 3).double(), torch.rand(300) > 0.3
    model = Additive(x, torch.stack([y, -y]).where(seen, torch.nan))
    with adasap(**TIGHT) as run, gpytorch.settings.observation_nan_policy("mask"):
        model(test)
        found = model(test, part=1)
    mean, covariance = component(model, 1, test, seen)
    assert run.reports and relative(found.mean, mean) < 1e-4
    assert relative(found.variance, covariance.diagonal().expand(2, -1)) < 1e-3


@pytest.mark.parametrize("inside", [(1, 1, 1), (0, 1, 1), (1, 0, 1), (1, 1, 0)], ids=str)
@pytest.mark.parametrize(
    "calls",
    [
        ({}, {"part": 0}, {}),
        ({"part": 1}, {"part": 1}, {"part": 1, "shift": 2.0}),
        ({"stretch": 2.0}, {"stretch": 2.0}, {"stretch": 2.0, "part": 0}),
    ],
    ids=["whole first", "part first", "stretched"],
)
def test_the_first_call_fixes_the_training_matrix_in_the_context_or_not(calls, inside):
    model, test = Additive(*data(200)), torch.rand(6, 3).double()
    stock, solves = copy.deepcopy(model), 0
    for keywords, is_inside in zip(calls, inside, strict=True):
        expected = stock(test, **keywords)
        with adasap(**TIGHT | {"min_size": 0 if is_inside else 999}) as run, warnings.catch_warnings():
            warnings.simplefilter("ignore", PerformanceWarning)
            found = model(test, **keywords)
            assert relative(found.mean, expected.mean) < 1e-4
            assert relative(found.variance, expected.variance) < 1e-3
        solves += len(run.reports)
    assert solves


def test_a_keyword_that_picks_no_part_gives_stocks_mean_and_a_warning():
    model, test = Additive(*data(300)), torch.rand(5, 3).double()
    stock = copy.deepcopy(model)
    _, expected = stock(test), stock(test, stretch=3.0).mean
    with adasap(**TIGHT) as run:
        model(test)
        with pytest.warns(UserWarning, match="no additive part"):
            assert relative(model(test, stretch=3.0).mean, expected) < 1e-4
        afresh = model.train().eval()(test, stretch=3.0).mean
    assert len(run.reports) == 2 and relative(afresh, stock.train().eval()(test, stretch=3.0).mean) < 1e-4


@pytest.mark.parametrize("is_fantasy", [False, True])
def test_the_strategy_has_stocks_attributes(is_fantasy):
    (x, y), test = data(303), torch.rand(5, 3).double()
    model, matrix = Model(x[: 303 - 3 * is_fantasy], y[: 303 - 3 * is_fantasy]), noisy(matern(), x, 0.05)
    with adasap(**TIGHT) as run:
        model(test)
        model = model.get_fantasy_model(x[300:], y[300:]) if is_fantasy else model
    strategy = model.prediction_strategy
    assert run.reports and relative(strategy.mean_cache, torch.linalg.solve(matrix, y)) < 1e-4
    assert relative(strategy.lik_train_train_covar.solve(y), torch.linalg.solve(matrix, y)) < 1e-4
    assert strategy.num_train == 303 and torch.equal(strategy.train_labels, y)
    assert relative(strategy.covar_cache @ strategy.covar_cache.T, matrix.inverse()) < 1e-6
    assert not hasattr(strategy, "misspelt")
    assert relative(model(test).mean, posterior(model, test)[0]) < 1e-6
