"""BoTorch's own samplers, and the acquisition functions that keep a baseline."""

import copy
import warnings
from contextlib import nullcontext

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.risk_measures import CVaR
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import IIDNormalSampler, SobolQMCNormalSampler
from gpytorch.kernels import PiecewisePolynomialKernel
from linear_operator.utils.warnings import PerformanceWarning
from reference import assert_moments, data, relative
from test_botorch import BOUNDS, MODELS, flat, single

from gpytorch_adasap import PathwiseSampler, adasap


@pytest.fixture(autouse=True)
def no_compiled_hypervolume(monkeypatch):
    """BoTorch would spend most of a minute on building an extension."""
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._try_load_fused_kernel", lambda: None)


def sobol(count=256, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


@pytest.mark.parametrize("kind", [SobolQMCNormalSampler, IIDNormalSampler])
@pytest.mark.parametrize("name", ["single", "list", "multitask"])
@torch.no_grad()
def test_stock_samplers_use_paths_keyed_on_seed_and_shape(name, kind):
    model, x, shape = MODELS[name](), torch.rand(4, 3).double(), torch.Size([3, 201])
    used = kind(shape, seed=1)
    used(stock := model.posterior(x))
    with adasap(min_size=0) as run:
        samples, solves = used(model.posterior(x)), len(run.reports)
        assert torch.allclose(kind(shape, seed=1)(model.posterior(x[1:])), samples[:, :, 1:])
        assert len(run.reports) == solves and {r.purpose for r in run.reports} == {"mean", "samples"}
        assert not torch.allclose(
            kind(torch.Size([2]), 1)(model.posterior(x)), kind(torch.Size([2]), 2)(model.posterior(x))
        )
    normal = stock.distribution
    assert_moments(flat(samples.flatten(0, 1), normal), normal.loc, normal.covariance_matrix)


@pytest.mark.parametrize("reason", ["option", "own base samples"])
@torch.no_grad()
def test_the_exact_route_gives_stocks_samples(reason):
    model, x, sampler = single(), torch.rand(5, 2, 3).double(), sobol(8)
    if reason == "own base samples":
        sampler.base_samples = torch.randn(8, 1, 2).double()
    expected, mean = sampler(model.posterior(x)), model.posterior(x).mean
    with adasap(min_size=0, exact_samples=reason == "option") as run:
        assert relative(sampler(model.posterior(x)) - mean, expected - mean) < 0.01
    assert (run.reports[-1].purpose, run.reports[-1].columns) == ("covariance", 10)


def test_the_exact_route_solves_a_baseline_once_and_makes_no_solve_for_a_gradient():
    model, x = single(), torch.rand(32, 1, 3).double().requires_grad_()
    baseline = torch.rand(30, 3).double()

    def evaluate():
        function = qLogNoisyExpectedImprovement(model, baseline, sobol(64), prune_baseline=False, tau_relu=1)
        return (value := function(x)), torch.autograd.grad(value.sum(), x)[0]

    expected = evaluate()
    with adasap(min_size=0, exact_samples=True) as run:
        assert all(relative(*pair) < 0.01 for pair in zip(evaluate(), expected, strict=True))
    assert [report.columns for report in run.reports] == [1, 30, 32]


def rough(outputs=1, rows=150, **options):
    """A posterior wide enough for improvements to be common."""
    x, y = data(rows)
    y = torch.stack([y, -y + 3 * x[:, 0], x[:, 1] - 0.6], dim=-1)[:, :outputs]
    model = SingleTaskGP(x, y.exp() if "outcome_transform" in options else y, **options)
    model.covar_module.lengthscale, model.likelihood.noise = 0.12, 0.2
    return model


def noisy(model, **options):
    return lambda x: qLogNoisyExpectedImprovement(model, x[:8], sobol(1024), X_pending=x[8:9], **options)


def hypervolume(model, **options):
    return lambda x: qLogNoisyExpectedHypervolumeImprovement(
        model, [-3.0, -3.0], x[:8], sobol(512), X_pending=x[8:9], **options
    )


FIRST = GenericMCObjective(lambda samples, X=None: samples[..., 0])
LAST_IS_NEGATIVE = [lambda samples: samples[..., -1]]
PERTURBED = torch.linspace(-0.05, 0.05, 12).view(4, 3).double()
FUNCTIONS = {
    "plain": lambda: noisy(rough(), cache_root=True),
    "constrained": lambda: noisy(rough(3), objective=FIRST, constraints=LAST_IS_NEGATIVE),
    "one to many": lambda: noisy(
        rough(input_transform=InputPerturbation(PERTURBED)), objective=CVaR(0.5, n_w=4), prune_baseline=False
    ),
    "logarithm": lambda: noisy(rough(outcome_transform=Log())),
    "hypervolume": lambda: hypervolume(rough(2), prune_baseline=True),
    "hypervolume without a root": lambda: hypervolume(rough(2), cache_root=False),
    "constrained hypervolume": lambda: hypervolume(
        rough(3), objective=IdentityMCMultiOutputObjective([0, 1]), constraints=LAST_IS_NEGATIVE
    ),
    "a member too small to serve": lambda: hypervolume(ModelListGP(rough(), rough(rows=40))),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.filterwarnings("error:.cache_root")
@torch.no_grad()
def test_noisy_improvements_match_stock_wherever_they_were_made(name):
    make, baseline = FUNCTIONS[name](), torch.rand(9, 3).double()
    # At a point of the baseline, only samples that go with the baseline's show no improvement.
    x = torch.cat([baseline[8:], torch.rand(11, 3).double()])[:, None]
    made_outside = make(baseline)
    expected = made_outside(x).exp()
    with adasap(min_size=100) as run:
        made_inside = make(baseline)
        values, solves = made_inside(x), len(run.reports)
        assert torch.equal(made_inside(x), values) and torch.allclose(made_inside(x[3:5]), values[3:5])
        found = [values, made_outside(x)]
        assert len(run.reports) == solves > 0
    for value in (*found, copy.deepcopy(made_inside)(x)):
        assert relative(value.exp(), expected) < 0.15 and value[0].exp() < 0.003 * expected.max()


@pytest.mark.parametrize("name", ["plain", "logarithm", "hypervolume"])
def test_sequential_steps_make_no_solves_and_have_true_gradients(name):
    make, x = FUNCTIONS[name](), torch.rand(9, 3).double()
    with adasap(min_size=0) as run:
        function = make(x)
        points, step = torch.rand(4, 1, 3).double().requires_grad_(), 1e-7 * torch.randn(4, 1, 3).double()
        values, solves = function(points), len(run.reports)
        change = (torch.autograd.grad(values.sum(), points)[0] * step).sum((1, 2))
        assert relative(change, function(points + step) - values) < 0.01
        optimize_acqf(function, BOUNDS, 2, 2, 8, sequential=True, options={"maxiter": 2})
    assert len(run.reports) == solves > 0


@pytest.mark.parametrize("cache_root", [True, False])
@pytest.mark.filterwarnings("ignore:When all training points")
@torch.no_grad()
def test_an_infeasible_baseline_gives_the_same_value_each_time(cache_root):
    objective = GenericMCObjective(lambda samples, X=None: samples[..., 0] - 5)
    model, x = rough(3), torch.rand(8, 3).double()
    with adasap(min_size=0):
        function = qLogNoisyExpectedImprovement(
            model, x, sobol(16), objective, constraints=[lambda s: s[..., -1] + 0.9], cache_root=cache_root
        )
        assert torch.equal(function(x[:2, None] / 2), function(x[:2, None] / 2))


@pytest.mark.parametrize("accepted", [False, True])
def test_a_kernel_without_features_warns_of_its_solves(accepted):
    function = qLogExpectedImprovement(single(covar_module=PiecewisePolynomialKernel()), 5.0)
    expectation = (
        nullcontext() if accepted else pytest.warns(PerformanceWarning, match="Piecewise.* each call")
    )
    with warnings.catch_warnings(), adasap(min_size=0, exact_variances=accepted):
        warnings.simplefilter("error", PerformanceWarning)
        with expectation:
            for _ in range(4):
                function(torch.rand(3, 1, 3).double())


def test_antithetic_is_checked():
    with pytest.raises(TypeError, match="antithetic"):
        PathwiseSampler(torch.Size([2]), antithetic="yes")


@torch.no_grad()
def test_paths_at_the_training_rows_are_those_at_any_points():
    model, sampler = rough(), sobol(1024)
    with adasap(min_size=0):
        x = model.train_inputs[0]
        assert torch.allclose(sampler(model.posterior(x))[:, 1:], sampler(model.posterior(x[1:])), atol=1e-4)
