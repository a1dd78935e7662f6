import copy
import warnings

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms.input import Normalize, Warp
from botorch.optim.closures import get_loss_closure_with_grads
from gpytorch.kernels import LinearKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import data

from gpytorch_adasap import ConvergenceWarning, adasap


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model.train())


@torch.no_grad()
def cholesky_score(model):
    return mll_of(model)(model(*model.train_inputs), model.train_targets, *model.train_inputs)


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
        grown = SingleTaskGP(torch.cat([x, x[:5] + 1e-3]).clamp(0, 1), torch.cat([y, y[:5]]))
        grown.load_state_dict(model.state_dict(), keep_transforms=False)
        fit_gpytorch_mll(mll_of(grown))
        grown.posterior(x[:3]).mean.sum()
    first, again = run.fit_reports
    assert (
        first.steps <= 5
        and again.steps <= 2
        and (run.reports[-1].purpose, run.reports[-1].passes) == ("mean", 0)
    )
    assert cholesky_score(model) > cholesky_score(truth) - 0.002


@pytest.mark.parametrize("name", ["outputs", "tasks", "warped", "mixed"])
def test_models_reach_what_stock_code_does(name):
    x, y = data(200)
    labelled = torch.cat([x, torch.randint(2, (200, 1))], dim=1)
    model = {
        "outputs": lambda: SingleTaskGP(
            x, torch.stack([y, 100 * y.cos()], dim=1), input_transform=Normalize(3)
        ),
        "tasks": lambda: MultiTaskGP(labelled, (y * (1 + labelled[:, 3]))[:, None], task_feature=3),
        "warped": lambda: SingleTaskGP(
            x, y[:, None], input_transform=Warp(3, [0, 1], bounds=torch.tensor([[0.0] * 3, [1.0] * 3]))
        ),
        "mixed": lambda: MixedSingleTaskGP(labelled, (y + labelled[:, 3])[:, None], cat_dims=[3]),
    }[name]()
    stock = copy.deepcopy(model)
    fit_gpytorch_mll(mll_of(stock))
    with adasap(min_size=0) as run:
        mll = fit_gpytorch_mll(mll_of(model))
    assert run.fit_reports[0].converged and not mll.training
    assert cholesky_score(model).mean() > cholesky_score(stock).mean() - 0.01


def test_by_default_a_thousand_rows_get_cholesky_steps_and_fewer_stay_stock():
    with adasap() as run:
        for rows in (60, 1100):
            x, y = data(rows)
            fit_gpytorch_mll(mll_of(SingleTaskGP(x, y[:, None])))
    assert [report.log_likelihood_error for report in run.fit_reports] == [0] and not run.reports


def test_a_closure_gets_a_line_search_on_the_estimate():
    x, y = data(300)
    model = SingleTaskGP(x, y[:, None])
    stock, mll = copy.deepcopy(model), mll_of(model)
    fit_gpytorch_mll(mll_of(stock))
    with adasap(min_size=0) as run:
        fit_gpytorch_mll(mll, closure=get_loss_closure_with_grads(mll, dict(mll.named_parameters())))
    assert run.reports and not run.fit_reports and cholesky_score(model) > cholesky_score(stock) - 0.005


@pytest.mark.parametrize("limit", [{"options": {"maxiter": 1}}, {"timeout_sec": 1e-6}])
def test_a_fit_that_stops_on_a_slope_warns(limit):
    x, y = data(400)
    with adasap(min_size=0), pytest.warns(ConvergenceWarning, match="stopped short"):
        fit_gpytorch_mll(mll_of(SingleTaskGP(x, y[:, None])), optimizer_kwargs=limit)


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
