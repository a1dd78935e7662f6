import io

import pytest
import torch
from botorch.models import MixedSingleTaskGP, ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Warp

from gpytorch_adasap import adasap, export_mean, load_posterior, save_posterior


def _table(rows=1100):
    x = 10 * torch.rand(rows, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(rows))
    x[:, 2] = x[:, 2] > 5
    return x, 50 + 7 * torch.stack([x.sum(1).sin(), x[:, 0].cos()], 1)


def _single(x, y, **options):
    return SingleTaskGP(x, y, input_transform=Normalize(3), **options)


BUILDERS = {
    "single": lambda x, y: _single(x, y[:, :1]),
    "two outputs": _single,
    "known noise": lambda x, y: _single(x, y, train_Yvar=torch.full_like(y, 0.5)),
    "warped": lambda x, y: SingleTaskGP(
        x, y[:, :1], input_transform=Warp(3, [0], bounds=x.new([[0] * 3, [10] * 3]))
    ),
    "mixed": lambda x, y: MixedSingleTaskGP(x, y[:, :1], cat_dims=[2], input_transform=Normalize(3, [0, 1])),
    "tasks": lambda x, y: MultiTaskGP(x, y[:, :1], task_feature=2, input_transform=Normalize(3, [0, 1])),
    "list": lambda x, y: ModelListGP(_single(x, y[:, :1]), _single(x[:300], y[:300, 1:])),
}


def _tuned(name):
    model = BUILDERS[name](*_table())
    for parameter in model.parameters():
        parameter.data.mul_(1.2)
    return model


@pytest.mark.parametrize("name", BUILDERS)
def test_a_loaded_or_exported_model_gives_the_same_posterior(name):
    model, points = _tuned(name), _table(6)[0]
    with torch.no_grad():
        exact = model.posterior(points)
        mean, variance = exact.mean, exact.variance
        save_posterior(model, file := io.BytesIO())
        load_posterior(other := BUILDERS[name](*_table()), io.BytesIO(file.getvalue()))
        with adasap() as run:
            for _ in range(3):
                found = other.posterior(points)
                assert ((found.mean - mean).abs() < 0.1 * variance.sqrt()).all()
                assert torch.allclose(found.variance, variance, 0.15)
            assert torch.allclose(export_mean(other)(points), found.mean)
    assert not run.reports


def test_other_targets_are_refused_although_they_standardise_alike():
    x, y = _table(200)
    save_posterior(_single(x, y), file := io.BytesIO())
    other = _single(x, 2 * y + 1)
    with torch.no_grad():
        before, targets = other.posterior(x[:3]).mean, other.train_targets.clone()
        with pytest.raises(ValueError, match="other training targets"):
            load_posterior(other, io.BytesIO(file.getvalue()))
        assert torch.equal(other.train_targets, targets)
        assert torch.allclose(other.train().posterior(x[:3]).mean, before)


def test_a_mean_that_needs_variances_is_not_exported():
    x, y = _table(200)
    with pytest.raises(TypeError, match="export_mean cannot serve"):
        export_mean(_single(x, y[:, :1], outcome_transform=Log()))
