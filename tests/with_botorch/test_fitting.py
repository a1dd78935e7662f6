import copy
import warnings

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import LinearKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import data

from gpytorch_adasap import ConvergenceWarning, adasap


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model.train())


@torch.no_grad()
def cholesky_score(model):
    return mll_of(model)(model(*model.train_inputs), model.train_targets)


def test_a_large_fit_is_as_good_as_the_model_behind_the_data():
    x, scales = torch.rand(5000, 2).double(), torch.tensor([0.03, 0.2]).double()
    phases = (x / scales) @ torch.randn(2, 2000).double() + 6.283 * torch.rand(2000).double()
    y = phases.cos() @ torch.randn(2000, 1).double() / 1000**0.5 + 0.5 * torch.randn(5000, 1).double()
    model = SingleTaskGP(x, y)
    truth = copy.deepcopy(model)
    truth.covar_module.lengthscale, truth.likelihood.noise = scales, 0.25 / y.var()
    with adasap(min_size=5000) as run, warnings.catch_warnings():
        warnings.simplefilter("error")
        fit_gpytorch_mll(mll_of(model))
    assert 5 < len(run.reports) < 60 and cholesky_score(model) > cholesky_score(truth) - 0.002


def test_a_fit_that_stops_on_a_slope_warns():
    x, y = data(400)
    with adasap(min_size=0), pytest.warns(ConvergenceWarning, match="stopped short"):
        fit_gpytorch_mll(mll_of(SingleTaskGP(x, y[:, None])), optimizer_kwargs={"options": {"maxiter": 1}})


def test_fit_honours_bounds_frozen_parameters_and_callbacks():
    (x, y), seen = data(400), []
    model = SingleTaskGP(x, y[:, None])
    model.mean_module.requires_grad_(False)
    options = {
        "bounds": {"model.covar_module.raw_lengthscale": (0.1, 0.2)},
        "callback": lambda parameters, progress: seen.append(progress.fval),
    }
    with adasap(min_size=0) as run:
        fit_gpytorch_mll(mll_of(model), optimizer_kwargs=options)
    assert run.reports and seen[-1] < seen[0] and model.mean_module.constant == 0
    assert torch.allclose(model.covar_module.lengthscale, torch.tensor(0.2).double())


def test_a_model_that_is_not_served_keeps_botorchs_optimiser():
    x, y = data(150)
    model = SingleTaskGP(x, y[:, None], covar_module=LinearKernel())
    stock = copy.deepcopy(model)
    fit_gpytorch_mll(mll_of(stock))
    with adasap(min_size=0) as run:
        fit_gpytorch_mll(mll_of(model))
    assert not run.reports and all(map(torch.equal, model.parameters(), stock.parameters()))
