import copy

import pytest
import torch
from models import MODELS
from reference import Model, data, log_likelihood, matern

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


def test_fit_on_subsets_takes_a_matrix_that_is_singular_in_float32():
    model = Model(*data(600, dtype=torch.float32), matern(lengthscale=4.0), noise=0.01)
    model.covar_module.outputscale = 1e4
    with pytest.raises(torch.linalg.LinAlgError):
        torch.linalg.cholesky(model.likelihood(model.forward(*model.train_inputs)).covariance_matrix)
    before = log_likelihood(model)
    fit_on_subsets(model, subset_size=400, num_centroids=1, steps=3, learning_rate=0.02, seed=0)
    assert 0 < abs(log_likelihood(model) - before) < 0.1
