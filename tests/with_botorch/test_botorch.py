import pytest
import torch
from botorch import acquisition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import get_sampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.kernels import PiecewisePolynomialKernel
from models import ONE_BLOCK
from reference import LargestTensor, assert_moments, data, relative

from gpytorch_adasap import PathwiseSampler, adasap

BOUNDS = torch.tensor([[0.0] * 3, [1.0] * 3]).double()


def single(n=300, outputs=1, fixed=False, **options):
    x, y = data(n)
    y = 5 + 3 * torch.stack([y, y.cos()], dim=-1)[:, :outputs]
    options.setdefault("input_transform", Normalize(3, bounds=BOUNDS * 2 - 0.5))
    model = SingleTaskGP(x, y, 0.05 + 0.1 * torch.rand_like(y) if fixed else None, **options)
    if "covar_module" not in options:
        model.covar_module.lengthscale = 0.1 + 0.1 * torch.rand_like(model.covar_module.lengthscale)
    return model


def multitask():
    x, y = data(300)
    return MultiTaskGP(torch.cat([x, torch.randint(2, (300, 1))], dim=1), y[:, None], task_feature=-1)


MODELS = {
    "single": single,
    "fixed noise": lambda: single(fixed=True),
    "two outputs": lambda: single(outputs=2),
    "list": lambda: ModelListGP(single(), single(250, fixed=True)),
    "multitask": multitask,
}
SCALARISE = {"posterior_transform": ScalarizedPosteriorTransform(torch.tensor([1.0, -2.0]).double(), 3.0)}


def flat(values, distribution):
    return (values if getattr(distribution, "_interleaved", True) else values.mT).flatten(-2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in MODELS),
        *((name, {"observation_noise": True}) for name in ("single", "fixed noise", "two outputs", "list")),
        *((name, SCALARISE) for name in ("two outputs", "list", "multitask")),
    ],
)
def test_posteriors_match_stock(name, options):
    model, x = MODELS[name](), torch.rand(4, 3).double()
    x[1] = x[0] + 0.03
    stock = model.posterior(x, **options)
    with adasap(min_size=0, solver=ONE_BLOCK, tolerance=1e-5) as run:
        found = model.posterior(x, **options)
        assert relative(found.mean, stock.mean) < 1e-3 and relative(found.variance, stock.variance) < 1e-2
        assert isinstance(sampler := get_sampler(found, torch.Size([800])), PathwiseSampler)
        for samples in (sampler(found), found.rsample(torch.Size([800]))):
            assert samples.shape == (800, *stock.mean.shape)
            assert_moments(
                flat(samples, stock.distribution),
                stock.distribution.loc,
                stock.distribution.covariance_matrix,
            )
    assert run.reports and isinstance(get_sampler(model.posterior(x), torch.Size([2])), SobolQMCNormalSampler)


@pytest.mark.parametrize("name", MODELS)
def test_sampler_gives_fixed_functions(name):
    model, x = MODELS[name](), torch.rand(5, 2, 3).double().requires_grad_()
    sampler, step = PathwiseSampler(torch.Size([3, 2]), seed=1), 1e-6 * torch.randn(5, 2, 3).double()
    with adasap(min_size=0) as run:
        samples = sampler(model.posterior(x))
        solves = len(run.reports)
        assert samples.shape == (3, 2, 5, 2, model.num_outputs)
        assert torch.allclose(sampler(model.posterior(x[3, 1:])), samples[:, :, 3, 1:])
        change = (sampler(model.posterior(x + step)) - samples).sum()
    assert len(run.reports) == solves
    assert relative((torch.autograd.grad(samples.sum(), x)[0] * step).sum(), change) < 0.01


def test_nonlinear_outcome_transform():
    x, y = data(300)
    transform = ChainedOutcomeTransform(log=Log(), standardize=Standardize(1))
    model, test = SingleTaskGP(x, y.exp()[:, None], outcome_transform=transform), torch.rand(4, 3).double()
    stock = model.posterior(test)
    with adasap(min_size=0) as run:
        found = model.posterior(test)
        samples = get_sampler(found, torch.Size([500]))(found)
    assert len(run.reports) == 2 and relative(samples.mean(0), stock.mean) < 0.02


def test_sampler_serves_stock_posteriors():
    model = single()
    function = acquisition.qLogNoisyExpectedImprovement(
        model, model.train_inputs[0], PathwiseSampler(torch.Size([16]))
    )
    x = torch.rand(3, 2, 3).double()
    assert torch.equal(function(x), function(x))


ACQUISITIONS = {
    "qLogEI": lambda model: (acquisition.qLogExpectedImprovement(model, best_f=12.0), 2),
    "qLogNEI": lambda model: (acquisition.qLogNoisyExpectedImprovement(model, model.train_inputs[0]), 2),
    "qUCB": lambda model: (acquisition.qUpperConfidenceBound(model, beta=1.0), 2),
    "LogEI": lambda model: (acquisition.LogExpectedImprovement(model, best_f=12.0), 1),
    "Thompson": lambda model: (PathwiseThompsonSampling(model), 2),
}


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_optimize_acqf_makes_a_fixed_number_of_solves(name):
    model = single()
    with adasap(min_size=0) as run:
        function, q = ACQUISITIONS[name](model)
        best, _ = optimize_acqf(function, BOUNDS, q, num_restarts=3, raw_samples=64, options={"maxiter": 25})
    assert 1 <= len(run.reports) <= 3
    assert torch.sin(5 * best).sum(-1).max() > 2.0


@pytest.mark.parametrize("name", ["single", "two outputs", "list"])
def test_matheron_paths(name):
    model, x = MODELS[name](), torch.rand(4, 3).double()
    stock = model.posterior(x).distribution
    shape = get_matheron_path_model(model, torch.Size([5]))(x).shape
    with adasap(min_size=0) as run:
        paths = get_matheron_path_model(model, torch.Size([800]))
        assert get_matheron_path_model(model, torch.Size([5]))(x).shape == shape
    solves, samples = len(run.reports), paths(x)
    assert_moments(flat(samples, stock), stock.loc, stock.covariance_matrix)
    model.train()
    assert solves == len(run.reports) > 0 and torch.equal(paths(x), samples)


def test_paths_of_a_kernel_without_features_name_it():
    model = single(covar_module=PiecewisePolynomialKernel())
    with adasap(min_size=0), pytest.raises(NotImplementedError, match="PiecewisePolynomialKernel"):
        draw_matheron_paths(model, torch.Size([2]))


def test_thompson_sampling_over_many_candidates_is_linear_in_memory():
    x, y = data(2000, 35)
    model, candidates = SingleTaskGP(x, y[:, None]), torch.rand(49_000, 35).double()
    with adasap(min_size=0) as run, torch.no_grad(), LargestTensor() as largest:
        chosen = MaxPosteriorSampling(model, replacement=False)(candidates, num_samples=2)
    assert chosen.shape == (2, 35) and len(run.reports) == 2 and largest.entries <= 2 * candidates.numel()


@pytest.mark.parametrize("name", ["single", "fixed noise", "two outputs"])
def test_conditioning_and_fantasies_match_stock(name):
    model, (x, test) = MODELS[name](), torch.rand(2, 4, 3).double()
    y = 5 + torch.randn(3, 4, model.num_outputs).double()
    noise = {"noise": torch.full_like(y[0], 0.01)} if name == "fixed noise" else {}
    model.posterior(test)
    stock = model.condition_on_observations(x, y, **noise).posterior(test)
    with adasap(min_size=0, tolerance=1e-6) as run:
        found = model.condition_on_observations(x, y, **noise).posterior(test)
        assert relative(found.mean, stock.mean) < 1e-4 and relative(found.variance, stock.variance) < 1e-2
        fantasy = model.fantasize(x.view(2, 2, 3), PathwiseSampler(torch.Size([5])))
        assert fantasy.posterior(test).mean.shape == (5, 2, 4, model.num_outputs)
    assert run.reports


def test_knowledge_gradient_has_stocks_gradient():
    model, x, gradients = single(150), torch.rand(2, 4, 3).double().requires_grad_(), []
    for min_size in (0, 1000):
        with adasap(min_size=min_size, tolerance=1e-7):
            function = acquisition.qKnowledgeGradient(
                model, 3, SobolQMCNormalSampler(torch.Size([3]), seed=0)
            )
            gradients.append(torch.autograd.grad(function(x).sum(), x)[0])
    assert relative(*gradients) < 1e-2
