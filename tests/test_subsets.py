import copy

import pytest
import torch
from models import MODELS
from reference import Model, data, log_likelihood

from gpytorch_adasap import adasap, fit_on_subsets


@pytest.mark.parametrize("name", ["plain", "fixed noise", "multitask", "hadamard"])
def test_fit_on_subsets(name):
    model, _ = MODELS[name]()
    targets, before = model.train_targets, log_likelihood(model)
    fit_on_subsets(model, subset_size=150, num_centroids=2, steps=10, seed=0)
    assert log_likelihood(model) > before + 0.05 and model.train_targets is targets and not model.training


def test_fit_on_subsets_leaves_the_model_alone_on_error():
    model = Model(*data(100))
    model.train_targets[:] = torch.nan
    before = copy.deepcopy(model.state_dict())
    with adasap(min_size=0), pytest.raises(ValueError, match="NaN"):
        fit_on_subsets(model, subset_size=50)
    assert all(torch.equal(before[name], value) for name, value in model.state_dict().items())
