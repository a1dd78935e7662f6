"""Large state goes as soon as its owner is done with it, without waiting for the cycle collector."""

import gc

import gpytorch
import pytest
import torch
from reference import Model, data

from gpytorch_adasap import adasap
from gpytorch_adasap.likelihood._estimator import LikelihoodEstimator
from gpytorch_adasap.solvers._adasap._projections import Projections


@pytest.fixture
def alive():
    """Counts the objects of a type that were made during the test."""
    gc.collect()
    gc.freeze()
    gc.disable()
    yield lambda kind: sum(type(item) is kind for item in gc.get_objects())
    gc.enable()
    gc.unfreeze()


def test_a_models_solves_share_one_set_of_factors_which_go_with_its_cache(alive):
    model = Model(*data(600))
    with adasap(min_size=0) as run, torch.no_grad():
        assert (model(torch.rand(3, 3).double()).covariance_matrix.diagonal() > 0).all()
    assert len(run.reports) == 2 and alive(Projections) == 1
    model.train()
    assert alive(Projections) == 0


def test_training_state_lasts_as_long_as_the_outermost_context(alive):
    model = Model(*data(600)).train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with adasap(min_size=0):
        for _ in range(2):
            with adasap():
                value = mll(model(*model.train_inputs), model.train_targets)
        assert alive(LikelihoodEstimator) == 1 and alive(Projections) == 0
    assert value.isfinite() and alive(LikelihoodEstimator) == 0
