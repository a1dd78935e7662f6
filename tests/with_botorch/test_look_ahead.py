"""Acquisition functions that fantasise."""

import copy

import botorch
import pytest
import torch
from botorch.acquisition import PosteriorMean, qKnowledgeGradient, qMultiStepLookahead
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.acquisition.objective import GenericMCObjective
from botorch.generation.gen import gen_candidates_scipy
from botorch.models import SingleTaskGP
from reference import data, relative
from scipy.stats import spearmanr
from test_botorch import MODELS, SCALARISE
from test_samplers import sobol

from gpytorch_adasap import adasap


def model_of(rows, dims, lengthscale, noise):
    x, y = data(rows, dims, noise**0.5)
    model = SingleTaskGP(x, y[:, None]).eval()
    model.covar_module.lengthscale, model.likelihood.noise = lengthscale, noise
    return model


POINTS = torch.rand(48, 3, generator=torch.Generator().manual_seed(1)).double()
FUNCTIONS = {
    "knowledge": ("single", 5, lambda model: qKnowledgeGradient(model, 4, sobol(4), X_pending=POINTS[:2])),
    "fixed noise": ("fixed noise", 6, lambda model: qKnowledgeGradient(model, 4, sobol(4))),
    "two outputs": ("two outputs", 5, lambda model: qKnowledgeGradient(model, 4, sobol(4), **SCALARISE)),
    "variance": ("single", 2, lambda model: qNegIntegratedPosteriorVariance(model, POINTS)),
    "two steps": (
        "single",
        7,
        lambda model: qMultiStepLookahead(model, [1, 1], samplers=[sobol(2), sobol(2, 1)]),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients_match_finite_differences_of_stock(name):
    kind, points, make = FUNCTIONS[name]
    model, x = MODELS[kind](), (0.4 + 0.2 * torch.rand(3, points, 3).double()).requires_grad_()
    stock, steps = make(copy.deepcopy(model)), 1e-5 * torch.randn(4, *x.shape).double()
    with torch.no_grad():
        expected = torch.stack([stock(x + step) - stock(x - step) for step in steps]) / 2
    with adasap(min_size=0) as run:
        values = make(model)(x)
    gradient = torch.autograd.grad(values.sum(), x)[0]
    assert relative((gradient * steps).sum((2, 3)), expected) < 0.02 and relative(values, stock(x)) < 0.002
    assert {report.rows for report in run.reports} == {300}


@pytest.mark.parametrize("propagates", [False, True])
@pytest.mark.parametrize("added", [2, 300], ids=["bordered", "own solves"])
def test_a_fantasys_gradient_in_its_new_rows_matches_differences(added, propagates):
    """Stock code's own gradient is incomplete unless it `propagates`."""

    def moments(model, new):
        fantasy = model.fantasize(new, sobol(2))
        with botorch.settings.propagate_grads(propagates):
            found = fantasy.posterior(POINTS[:12])
        return found.mean[0].sum(), found.variance.sum()

    model, new = model_of(300, 3, 0.3, 0.01), torch.rand(1, added, 3).double().requires_grad_()
    stock, steps = copy.deepcopy(model), 1e-5 * torch.randn(3, *new.shape).double()
    with torch.no_grad():
        ends = torch.tensor([[moments(stock, new + sign * step) for sign in (1, -1)] for step in steps])
    with adasap(min_size=0, tolerance=1e-6) as run:
        slopes = [torch.autograd.grad(value, new, retain_graph=True)[0] for value in moments(model, new)]
    for slope, expected in zip(slopes, (ends[:, 0] - ends[:, 1]).T / 2, strict=True):
        assert run.reports and relative((slope * steps).sum((1, 2, 3)), expected) < 0.02


def test_an_inner_sampler_draws_from_the_fantasies():
    model, x = model_of(100, 3, 0.15, 0.01), (0.4 + 0.1 * torch.rand(3, 5, 3)).double()
    objective = GenericMCObjective(lambda samples, X=None: -samples[..., 0].square())
    function = qKnowledgeGradient(model, 4, sobol(4), objective, inner_sampler=sobol(2048))
    expected = function(x)
    with adasap(min_size=0) as run:
        assert relative(function(x), expected) < 0.03
    assert [report.purpose for report in run.reports] == ["mean", "covariance", "samples"]


@pytest.mark.parametrize(("dims", "lengthscale", "noise"), [(8, 1.0, 0.2), (5, 0.3, 2e-4)])
@torch.no_grad()
def test_integrated_variance_ranks_candidates(dims, lengthscale, noise):
    model, x = model_of(2000, dims, lengthscale, noise), torch.rand(80, dims).double()
    joint = model.posterior(x).covariance_matrix / model.outcome_transform.stdvs.square()
    gains = (joint[:64, 64:].square() / (joint.diagonal()[64:] + noise)).mean(0)
    with adasap(min_size=0) as run:
        values = qNegIntegratedPosteriorVariance(model, x[:64])(x[64:, None])
    assert spearmanr(values, gains)[0] > 0.98
    assert [report.columns for report in run.reports if report.purpose == "covariance"][0] == 16


@pytest.mark.filterwarnings("error:Optimization failed")
@pytest.mark.slow
def test_the_knowledge_gradient_is_optimised_as_far_as_stocks():
    model = model_of(300, 3, 0.4, 0.01)
    start = model.train_inputs[0][model.train_targets.argmax()]
    best, current = gen_candidates_scipy(start[None, None], PosteriorMean(model), 0.0, 1.0)
    function = qKnowledgeGradient(model, 8, sobol(8), current_value=current.detach())
    starts = best.detach().expand(2, 9, 3).clone()
    starts[:, 0] = (starts[:, 0] + 0.1 * torch.randn(2, 3)).clamp(0, 1)
    expected, _ = gen_candidates_scipy(starts, function, 0.0, 1.0, options={"maxiter": 25})
    with adasap(min_size=0) as run:
        found, _ = gen_candidates_scipy(starts, function, 0.0, 1.0, options={"maxiter": 25})
    assert run.reports and (function(found) > 0.9 * function(expected)).all()
