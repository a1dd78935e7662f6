"""From its third prediction on, an unchanged model passes only a few training rows through `forward`."""

import threading
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from models import MODELS, Deep
from reference import Model, data, matern, posterior

from gpytorch_adasap import adasap

OUTSIDE = {"shift": 0.0, "stretch": 1.0}


class Watched(Deep):
    """It reads a plain attribute, an array, and values outside the model."""

    def __init__(self, x, y):
        super().__init__(x, y)
        self.power, self.offsets = 1, torch.zeros(3).double().numpy()
        self.covar_module.base_kernel.lengthscale = 1.0

    def forward(self, x):
        ROWS.append(x.shape[-2])
        prior = super().forward(OUTSIDE["stretch"] * x**self.power + torch.from_numpy(self.offsets))
        return MultivariateNormal(prior.mean + OUTSIDE["shift"], prior.lazy_covariance_matrix)


ROWS = []


def _mean(model, *inputs, **options):
    with torch.no_grad(), adasap(min_size=0, tolerance=1e-8, **options):
        return model(*inputs).mean


def _expected(model, *inputs):
    with torch.no_grad():
        return posterior(model, *inputs)[0]


@pytest.mark.parametrize("name", MODELS)
def test_later_predictions_equal_the_first(name):
    model, inputs = MODELS[name]()
    with torch.no_grad(), adasap(min_size=0) as run:
        first = model(*inputs)
        variances, solves = first.variance, len(run.reports)
        for _ in range(3):
            again = model(*inputs)
            assert torch.allclose(again.mean, first.mean) and torch.allclose(again.variance, variances)
    assert solves == len(run.reports) > 0


def test_an_unchanged_model_skips_its_training_rows():
    model, points = Watched(*data()), torch.rand(3, 3).double()
    for _ in range(2):
        _mean(model, points)
    ROWS.clear()
    found = _mean(model, points), _mean(model, points.view(3, 1, 3))[:, 0]
    assert max(ROWS) < 40 and all(torch.allclose(own, _expected(model, points), atol=1e-5) for own in found)


EDITS = {
    "one input through NumPy": lambda model: model.train_inputs[0].numpy().__setitem__((301, 1), 0.123),
    "one target through .data": lambda model: model.train_targets.data.__setitem__(301, 9.0),
    "a weight": lambda model: model.network[0].weight.data.mul_(1.1),
    "the noise": lambda model: model.likelihood.raw_noise.data.add_(1),
    "the noise's bound": lambda model: model.likelihood.noise_covar.raw_noise_constraint.lower_bound.fill_(
        0.3
    ),
    "another kernel": lambda model: setattr(model, "covar_module", matern(1.5, 1.0).double()),
    "its smoothness": lambda model: setattr(model.covar_module.base_kernel, "nu", 1.5),
    "an attribute": lambda model: setattr(model, "power", 2),
    "an array": lambda model: model.offsets.fill(0.2),
    "new targets": lambda model: setattr(model, "train_targets", model.train_targets.cos()),
    "a global mean": lambda model: OUTSIDE.update(shift=3.0),
    "a global scale": lambda model: OUTSIDE.update(stretch=1.5),
}


@pytest.mark.parametrize("name", EDITS)
def test_every_edit_is_noticed(name, monkeypatch):
    for key, value in OUTSIDE.items():
        monkeypatch.setitem(OUTSIDE, key, value)
    model = Watched(*data())
    points = model.train_inputs[0][299:304].clone()
    before = [_mean(model, points) for _ in range(3)][-1]
    EDITS[name](model)
    found = [_mean(model, points) for _ in range(3)]
    expected = _expected(model, points)
    assert (expected - before).abs().max() > 1e-4
    assert all(torch.allclose(own, expected, atol=1e-5) for own in found)


class Split(Model):
    def forward(self, x):
        """Rows after the training rows get another mean."""
        later = torch.arange(x.shape[-2]) >= len(self.train_targets)
        return MultivariateNormal(self.mean_module(x) + later, self.covar_module(x))


class Centred(Model):
    def forward(self, x):
        return super().forward(x / x[: len(self.train_targets)].std(0))


@pytest.mark.parametrize("kind", [Split, Centred])
def test_a_forward_that_needs_all_rows_gets_them(kind):
    model, points = kind(*data()), torch.rand(3, 3).double()
    found = [_mean(model, points) for _ in range(4)]
    assert all(torch.allclose(own, _expected(model, points), atol=1e-5) for own in found)


def test_bad_points_and_other_settings_are_still_met():
    model, points = Model(*data()), torch.rand(3, 3).double()
    for _ in range(3):
        _mean(model, points)
    with pytest.raises(ValueError, match="test inputs"):
        _mean(model, points * torch.nan)
    with pytest.raises(ValueError, match="3 columns"):
        _mean(model, points[:, :2])
    with (
        gpytorch.settings.observation_nan_policy("fill"),
        pytest.warns(RuntimeWarning, match="adasap leaves"),
    ):
        _mean(model, points)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_single_points_have_the_values_and_gradients_of_a_batch(dtype):
    model, points = Model(*data(3000, dtype=dtype)), torch.rand(20, 3, dtype=dtype, requires_grad=True)

    def answers(x):
        prediction = model(x)
        values = torch.stack([prediction.mean, prediction.variance.log()], 1)
        return values, torch.autograd.grad(values.sum(), points)[0]

    with adasap(min_size=0):
        values, gradient = answers(points)
        singles = [answers(point) for point in points.split(1)]
    assert torch.allclose(torch.cat([own[0] for own in singles]), values, atol=1e-3)
    assert torch.allclose(sum(own[1] for own in singles), gradient, atol=1e-2, rtol=1e-3)


def test_threads_share_a_model_and_its_solves(threaded):
    model, points, start = Model(*data(7500)), torch.rand(48, 3).double(), threading.Barrier(4)

    def serve(own):
        start.wait()
        with torch.no_grad(), adasap(seed=0) as run:
            answers = [model(point) for point in own.split(1)]
            return torch.stack([torch.cat([one.mean, one.variance]) for one in answers]), run.reports

    with ThreadPoolExecutor(4) as pool:
        tables, reports = zip(*pool.map(serve, points.split(12)), strict=True)
    assert sorted(report.purpose for own in reports for report in own) == ["mean", "variances"]
    mean, variance = torch.cat(tables).T
    with torch.no_grad(), adasap(seed=0):
        whole = model(points)
        assert torch.allclose(mean, whole.mean) and torch.allclose(variance, whole.variance)
