"""The kernels of mixed and multi-fidelity models, against their own `forward`."""

import numpy as np
import pytest
import torch
from botorch.models import MixedSingleTaskGP, SingleTaskMultiFidelityGP
from kernel_cases import CPU, embedded
from models import ONE_BLOCK
from reference import assert_accurate, assert_moments, dense, posterior, relative

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.backends._choice import choose_backend
from gpytorch_adasap.backends._prior_draws import PriorDraws

MODELS = {
    "mixed": lambda x, y: MixedSingleTaskGP(x, y, cat_dims=[0, 1]),
    "categories": lambda x, y: MixedSingleTaskGP(x, y, cat_dims=[0, 1, 2, 3]),
    "truncated": lambda x, y: SingleTaskMultiFidelityGP(x, y, data_fidelities=[3]),
    "two truncated": lambda x, y: SingleTaskMultiFidelityGP(x, y, iteration_fidelity=1, data_fidelities=[3]),
    "decaying": lambda x, y: SingleTaskMultiFidelityGP(
        x, y, iteration_fidelity=1, data_fidelities=[3], linear_truncated=False
    ),
}


def case(name, rows):
    x = torch.rand(rows, 4).double()
    x[:, :2] = (3 * x[:, :2]).round() / 3
    model = MODELS[name](x, x.sum(-1, keepdim=True).sin())
    for parameter in model.covar_module.parameters():
        parameter.data = (parameter.data + 0.3 * torch.randn_like(parameter)).abs() + 0.2
    return model, model.covar_module, x


@pytest.mark.parametrize("name", MODELS)
def test_products_and_gradients(name):
    _, kernel, x = case(name, 150)
    x, (left, right) = (0.98 * x + 0.01).requires_grad_(), torch.randn(2, 150, 3).double()
    products = (
        AdasapLinearOperator.from_kernel(kernel, x, 0.0) @ right,
        kernel(x, x.clone()).to_dense() @ right,
    )
    gradients = (
        torch.autograd.grad((left * product).sum(), [x, *kernel.parameters()], materialize_grads=True)
        for product in products
    )
    assert relative(*products) < 1e-7
    assert relative(*(torch.cat([g.flatten() for g in found]) for found in gradients)) < 1e-6
    function, points, coefficients = embedded(kernel, x.detach())
    backend, expected = choose_backend(function, coefficients, CPU), dense(kernel, x)
    assert backend.name == "numba" and relative(backend.block(points, points, torch.float32), expected) < 1e-6
    assert relative(function.evaluate(coefficients, points, points), expected) < 1e-7
    assert relative(function.paired(coefficients, points, points), expected.diagonal()) < 1e-7


@pytest.mark.parametrize("name", MODELS)
def test_prior_draws(name):
    _, kernel, x = case(name, 16)
    function, points, coefficients = embedded(kernel, x)
    draws = PriorDraws(function.formula, coefficients, 4000, 256, np.random.default_rng(0), points[0])(points)
    expected = dense(kernel, x)
    assert (draws @ draws.T / 4000 - expected).abs().max() < 0.1 * expected.diagonal().max()


def test_a_negative_decaying_fidelity_is_named():
    model, _, x = case("decaying", 50)
    with adasap(min_size=0), pytest.raises(ValueError, match="negative fidelities"):
        model.posterior(x[:5] - 1.5).rsample()


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_posteriors_come_from_estimates_and_paths(name):
    model, _, x = case(name, 1500)
    test = torch.cat([x[:60, :2], x[60:120, 2:]], dim=1)
    model.eval().likelihood.noise = 0.02
    with adasap(min_size=0, solver=ONE_BLOCK, variance_tolerance=0.06) as run:
        found = model(test)
        samples = model(test[:5]).sample(torch.Size([400]))
    mean, covariance = posterior(model, test)
    assert_accurate(found, mean, covariance, variance_tolerance=0.06)
    assert_moments(samples, mean[:5], covariance[:5, :5])
    assert {report.purpose for report in run.reports} == {"mean", "samples", "variances"}
