"""A loaded model predicts as the saved one did, with no solve."""

import copy
import io
import pickle
import warnings

import gpytorch
import pytest
import torch
from models import MODELS
from processes import python
from reference import LargestTensor, Model, assert_accurate, data, matern, posterior
from stored import FILE, stored_model, tuned

from gpytorch_adasap import ConvergenceWarning, adasap, load_posterior, save_posterior


def blank(model):
    """The same rows, with other parameters and no solves."""
    other = pickle.loads(pickle.dumps(model)).to(next(model.parameters()).device).train()
    for parameter in other.parameters():
        parameter.data.add_(0.3)
    return other


def reloaded(model, into=None, **options):
    into = into or blank(model)
    save_posterior(model, file := io.BytesIO(), **options)
    load_posterior(into, io.BytesIO(file.getvalue()))
    return into


def answers(model, *inputs, **options):
    with torch.no_grad(), adasap(**options) as run:
        prediction = model(*inputs)
        return prediction.mean, prediction.variance, run.reports


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model(name, device):
    model, inputs = MODELS[name]()
    model, inputs = model.to(device), [x.to(device) for x in inputs]
    mean, variance, before = answers(model, *inputs, min_size=0)
    found = answers(reloaded(model), *inputs)
    assert before and torch.equal(found[0], mean)
    assert torch.allclose(found[1], variance, 1e-9, 0) and not found[2]


@pytest.mark.parametrize(("rows", "inputs", "solver"), [(7500, 5, "Adasap"), (40_000, 2, "Vecchia")])
def test_both_routes_at_their_defaults(rows, inputs, solver, tmp_path):
    model = Model(*data(rows, inputs, dtype=torch.float32), matern(1.5, 0.1 * inputs))
    points, other = torch.rand(3000, inputs), blank(model)
    mean, variance, before = answers(model, points, seed=3)
    save_posterior(model, tmp_path / "file")  # With the last prediction's seed, and so with its solves.
    with LargestTensor() as largest:
        load_posterior(other, tmp_path / "file")
        found = answers(other, points)
    assert before[0].solver == solver and not found[2] and not other.training
    assert torch.equal(found[0], mean) and torch.allclose(found[1], variance, 1e-5, 0)
    assert largest.entries < rows * len(points) / 4 and [own.name for own in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("saved", [torch.float32, torch.float64])
@pytest.mark.parametrize("way", ["built", "converted"])
def test_across_dtypes_and_devices(saved, way, device):
    model, points = Model(*data(1500, dtype=saved), noise=1e-3), torch.rand(40, 3).double()
    target = device, torch.float32 if saved == torch.float64 else torch.float64
    other = reloaded(model, blank(model).to(*target)) if way == "built" else reloaded(model).to(*target)
    for own in (other, reloaded(other, blank(model).double())):  # Saved again, it keeps the first solves.
        with torch.no_grad(), adasap() as run:
            prediction = own(points.to(own.train_targets))
            found = prediction.mean.cpu(), prediction.variance.diag().cpu().double()
        assert not run.reports and prediction.mean.dtype == own.train_targets.dtype
        with torch.no_grad():
            assert_accurate(gpytorch.distributions.MultivariateNormal(*found), *posterior(model, points))


def test_too_few_digits_in_the_new_dtype_warn():
    x, y = data(600)
    model = Model(x, y + 1e6, noise=1e-2)
    model.mean_module.constant = 1e6
    with pytest.warns(ConvergenceWarning, match="rounding to float32"):
        reloaded(model, blank(model).float())


def test_a_process_with_other_instructions(tmp_path, monkeypatch):
    model, points = tuned(stored_model()), torch.rand(5, 3)
    save_posterior(model, tmp_path / "file")
    torch.save((points, *answers(model, points, min_size=0)[:2]), tmp_path / "expected")
    monkeypatch.setenv("ATEN_CPU_CAPABILITY", "default")
    monkeypatch.setenv("PYTHONPATH", f"{FILE.parent}:{FILE.parents[1]}", prepend=":")
    program = """
import torch, gpytorch_adasap as ours, stored
points, mean, variance = torch.load("expected")
ours.load_posterior(model := stored.stored_model(), "file")
with torch.no_grad(), ours.adasap() as run:
    found = model(points)
    print(torch.allclose(found.mean, mean, atol=1e-4), torch.allclose(found.variance, variance, 1e-3), run)
"""
    assert python("-c", program, folder=tmp_path).splitlines()[-1] == "True True no solves"


def test_the_file_of_version_1_still_serves():
    model, points = stored_model(), torch.rand(60, 3)
    load_posterior(model, FILE)
    with torch.no_grad():
        with adasap() as run:
            prediction = model(points)
            _ = prediction.variance
        assert_accurate(prediction, *posterior(tuned(stored_model()), points))
    assert not run.reports and not run.variance_reports


def test_options_come_from_the_file_unless_closer_ones_are_given():
    model, points = tuned(stored_model()), torch.rand(20, 3)
    options = {"tolerance": 1e-5, "variance_tolerance": 0.02, "num_variance_samples": 8, "num_features": 64}
    expected, other = answers(model, points, min_size=0, **options), reloaded(model)
    for given in ({}, {"seed": 5}, {"tolerance": 1e-2}, options, {}):
        _, variance, reports = answers(other, points, **given)
        assert not reports and torch.allclose(variance, expected[1], 1e-4)
    assert {own.purpose for own in answers(other, points, variance_tolerance=0.01)[2]} == {"variances"}
    assert answers(other, points, tolerance=1e-7)[2][0].residual < 1e-7


def test_loaded_solves_outlast_modes_and_copies_but_no_edit():
    model, points = reloaded(Model(*data(1100))), torch.rand(20, 3).double()
    assert not answers(model.train().eval(), points)[2] and not answers(copy.deepcopy(model), points)[2]
    assert b"gpytorch_adasap" not in pickle.dumps(model)
    model.train_targets.data[7] += 1e-6
    assert answers(model, points)[2][0].purpose == "mean"


def test_a_loaded_model_samples_fantasises_and_differentiates():
    model, points = Model(*data(1100)), torch.rand(6, 3).double().requires_grad_()
    other, added = reloaded(model, tolerance=1e-7), data(3)
    with adasap():
        (slope,) = torch.autograd.grad(other(points).mean.sum(), points)
        fantasy = other.get_fantasy_model(*added)
        found, draws = fantasy(points).mean, other(points).sample(torch.Size([400]))
    mean, covariance = posterior(model, points)
    assert torch.allclose(slope, torch.autograd.grad(mean.sum(), points)[0], atol=1e-4)
    assert torch.allclose(draws.var(0), covariance.diagonal(), 0.3)
    grown = Model(torch.cat([model.train_inputs[0], added[0]]), torch.cat([model.train_targets, added[1]]))
    assert torch.allclose(found, posterior(grown, points)[0], atol=1e-3)


def test_without_variances_only_those_are_solved_later():
    model = Model(*data(1100)).train()
    other = reloaded(model, variances=False)
    assert model.training
    assert {report.purpose for report in answers(other, torch.rand(3, 3))[2]} == {"variances"}


def test_missing_targets_and_keywords():
    class Scaled(Model):
        def forward(self, x, stretch=1.0):
            return super().forward(stretch * x)

    x, y = data(300)
    model, other = (Scaled(x, y.where(y > -1, torch.nan), noise=noise) for noise in (0.05, 1.0))
    with torch.no_grad(), gpytorch.settings.observation_nan_policy("mask"), adasap(min_size=0):
        expected = model(x[:4], stretch=2.0).mean
        save_posterior(model, file := io.BytesIO())
    load_posterior(other, io.BytesIO(file.getvalue()))
    with torch.no_grad(), gpytorch.settings.observation_nan_policy("mask"), adasap() as run:
        assert torch.equal(other(x[:4], stretch=2.0).mean, expected) and not run.reports


def test_a_list_of_models():
    models = gpytorch.models.IndependentModelList(Model(*data(300)), Model(*data(200, 2), noise=0.2))
    other, points = reloaded(models), [torch.rand(4, columns).double() for columns in (3, 2)]
    with torch.no_grad():
        with adasap() as run:
            predictions = other(*points)
        for prediction, own, x in zip(predictions, models.models, points, strict=True):
            assert_accurate(prediction, *posterior(own, x))
    assert not run.reports


def test_a_solve_that_fell_short_warns_again_and_can_be_mended():
    model, points = Model(*data(3000), noise=1e-4), torch.rand(3, 3).double()
    with warnings.catch_warnings(action="ignore"):
        save_posterior(model, file := io.BytesIO(), variances=False, max_passes=1, tolerance=1e-8)
    with pytest.warns(ConvergenceWarning, match="saved solves"):
        load_posterior(other := blank(model), io.BytesIO(file.getvalue()))
    with torch.no_grad(), adasap(max_passes=300) as run:
        other(points)
    assert run.reports[0].converged
