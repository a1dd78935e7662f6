import gpytorch
import pytest
import torch
from models import MODELS
from reference import Model, assert_moments, data, matern, posterior, rbf, relative

from gpytorch_adasap import adasap


def variance_errors(model, test, **options):
    with torch.no_grad():
        expected = posterior(model, test)[1].diagonal()
        with adasap(min_size=0, **options) as run:
            found = model(test).variance
    assert run.reports and (found > 0).all()
    return (found / expected - 1).abs()


@pytest.mark.parametrize(("dims", "kernel"), [(2, matern(1.5, 0.1)), (6, rbf(0.5)), (12, matern(2.5, 1.5))])
def test_estimated_variances(dims, kernel):
    errors = variance_errors(Model(*data(3000, dims), kernel, 0.01), torch.rand(300, dims).double())
    assert errors.median() < 0.035 and errors.quantile(0.95) < 0.11


@pytest.mark.parametrize(("frequency", "lengthscale"), [(2, 0.3), (150, 0.01)])
def test_almost_no_noise_in_one_dimension(frequency, lengthscale):
    x, test = torch.rand(2500, 1).double(), torch.rand(50, 1).double()
    model = Model(x, torch.sin(frequency * x[:, 0]), rbf(lengthscale), noise=1e-6)
    assert variance_errors(model, test).median() < 0.04
    assert variance_errors(model, test, exact_variances=True).max() < 0.01
    with adasap(min_size=0):
        mean = model(test).mean
    assert (mean - posterior(model, test)[0]).abs().max() < 2e-3


@pytest.mark.parametrize(("noise", "lengthscale"), [(1e-6, 0.3), (1e-4, 1.0), (1e-7, 0.1)])
def test_variances_and_samples_far_under_the_noise_are_unbiased(noise, lengthscale):
    x, test = torch.rand(2500, 1).double(), torch.rand(50, 1).double()
    model = Model(x, torch.sin(2 * x[:, 0]), rbf(lengthscale), noise=noise)
    with torch.no_grad():
        covariance = posterior(model, test)[1]
        with adasap(min_size=0) as run:
            prediction = model(test)
            variance, samples = prediction.variance, prediction.sample(torch.Size([256]))
    assert run.reports and abs((variance / covariance.diagonal()).mean() - 1) < 0.05
    assert abs((samples.var(0) / covariance.diagonal()).mean() - 1) < 0.15


@pytest.mark.parametrize("exact", [False, True])
def test_a_signal_that_vanishes_under_the_noise_keeps_its_prior_variance(exact):
    model, test = Model(*data(2000), noise=1.0), torch.rand(200, 3).double()
    model.covar_module.raw_outputscale.data.fill_(-100.0)
    with torch.no_grad(), adasap(min_size=0, exact_variances=exact) as run:
        variance = model(test).lazy_covariance_matrix.diagonal()
    assert len(run.reports) > 1 and all(report.converged for report in run.reports)
    assert ((variance / model.covar_module.outputscale - 1).abs() < 0.3).all()


def test_noise_from_tiny_to_large():
    x, y = data(2000, 2, dtype=torch.float32)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(10 ** (-4 * torch.rand(2000)))
    assert variance_errors(Model(x, y, likelihood=likelihood), x[:200]).quantile(0.95) < 0.1


def test_variances_are_solved_once_and_ignore_other_points_and_fast_pred_var():
    model, test = Model(*data(2000)), torch.rand(500, 3).double()
    with adasap(min_size=0) as run:
        lower, upper = model(test).confidence_region()
        with gpytorch.settings.fast_pred_var():
            few = model(test[7:10]).stddev
    assert len(run.reports) == 2 and torch.allclose(4 * few, (upper - lower)[7:10], rtol=1e-7)


@pytest.mark.parametrize("exact", [False, True])
def test_variance_gradients(exact):
    model, test = Model(*data(1500)), torch.rand(5, 3).double().requires_grad_()
    step = (1e-4 if exact else 1e-7) * torch.randn(5, 3).double()
    with adasap(min_size=0, exact_variances=exact, tolerance=1e-8 if exact else 1e-3):
        (gradient,) = torch.autograd.grad(model(test).variance.sum(), test)
        change = (model(test + step).variance - model(test - step).variance) / 2
    assert relative((gradient * step).sum(1), change) < 0.01


def test_exact_covariance_products_slices_and_density():
    model, test, vectors = Model(*data(500)), torch.rand(150, 3).double(), torch.randn(150, 2).double()
    with torch.no_grad():
        mean, covariance = posterior(model, test)
        with adasap(min_size=0, tolerance=1e-6):
            prediction = model(test)
        lazy, rows = prediction.lazy_covariance_matrix, torch.tensor([5, 80, 3])
        assert relative(lazy @ vectors, covariance @ vectors) < 1e-3
        assert relative(lazy[:4, 9:14].to_dense(), covariance[:4, 9:14]) < 1e-2
        assert relative(prediction[rows].covariance_matrix, covariance[rows][:, rows]) < 1e-3
        expected = torch.distributions.MultivariateNormal(mean, covariance + 0.05 * torch.eye(150))
        assert (
            relative(model.likelihood(prediction).log_prob(mean + 0.1), expected.log_prob(mean + 0.1)) < 1e-3
        )


@pytest.mark.parametrize(
    "name", ["plain", "composite", "rational", "mixture", "nugget", "hadamard", "multitask"]
)
def test_sample_moments(name):
    model, inputs = MODELS[name]()
    inputs[0][1] = inputs[0][0] + 0.02
    mean, covariance = posterior(model, *inputs)
    with adasap(min_size=0) as run:
        samples = model(*inputs).sample(torch.Size([1000]))
    assert len(run.reports) > 1
    assert_moments(samples.flatten(1), mean, covariance)


@pytest.mark.parametrize(("name", "count"), [("batch", 600), ("shared inputs", 600), ("shared inputs", 3)])
def test_batch_elements_are_independent(name, count):
    model, (x,) = MODELS[name]()
    x = x[..., :4, :].reshape(-1, 4, 3)[0]
    mean, covariance = posterior(model, x)
    with adasap(min_size=0):
        prediction = model(x)
        samples = torch.cat([prediction.sample(torch.Size([count])) for _ in range(1 if count > 3 else 40)])
    assert_moments(samples.flatten(1), mean.flatten(), torch.block_diag(*covariance))


def test_observation_noise_and_base_samples():
    model, (x,) = MODELS["plain"]()
    mean, covariance = posterior(model, x)
    with adasap(min_size=0):
        prediction = model.likelihood(model(x))
    for samples in (
        prediction.sample(torch.Size([1000])),
        prediction.sample(base_samples=torch.randn(1000, 9).double()),
    ):
        assert_moments(samples, mean, covariance + 0.05 * torch.eye(9))


@pytest.mark.parametrize("kernel", [matern(1.5, 0.5), matern(2.5, 0.3), rbf(0.2)])
def test_few_features_do_not_distort_a_tight_posterior(kernel):
    model, test = Model(*data(2000, 1, 1e-3), kernel, 1e-6), torch.rand(100, 1).double()
    with torch.no_grad():
        mean, covariance = posterior(model, test)
        with adasap(min_size=0, num_features=256, tolerance=1e-5):
            scores = (model(test).sample(torch.Size([64])) - mean) / covariance.diagonal().sqrt()
    # Every draw has the right spread, where plain features would leave most flat and a few wild.
    assert 0.85 < scores.std() < 1.15 and 0.75 < scores.std(1).median() < 1.15


def test_samples_are_differentiable_and_seeded():
    model, (x,) = MODELS["plain"]()

    def draws(points):
        with adasap(min_size=0, seed=3):
            prediction = model(points)
            return prediction.rsample(), prediction.rsample()

    first, second = draws(x.requires_grad_())
    step = 1e-6 * torch.randn_like(x)
    assert first.shape == (9,) and not torch.allclose(first, second)
    change = draws(x + step)[0] - first
    assert relative((torch.autograd.grad(first.sum(), x)[0] * step).sum(1), change) < 0.01


def test_many_samples_with_gradients_name_a_kernel_without_features():
    model, _ = MODELS["subclass"]()
    with adasap(min_size=0), pytest.raises(NotImplementedError, match="Doubled"):
        model(torch.rand(9000, 3).double().requires_grad_()).rsample()
