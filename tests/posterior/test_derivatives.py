"""Higher and batched derivatives are right, or refused."""

from contextlib import suppress

import gpytorch
import pytest
import torch
from gpytorch import kernels
from kernel_cases import Doubled
from linear_operator.utils.warnings import PerformanceWarning
from models import ONE_BLOCK
from reference import Model, data, matern, posterior, rbf, relative
from torch.autograd import functional

from gpytorch_adasap import AdasapLinearOperator, adasap

KERNELS = {
    "fused": rbf,
    "composite": lambda: matern() * kernels.PeriodicKernel() + kernels.RQKernel(),
    "tiled": lambda: rbf() + Doubled(),
    "mixture": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2) + kernels.PolynomialKernel(2),
}


def penalty_gradient(function, x):
    (slopes,) = torch.autograd.grad(function(x.requires_grad_()).sum(), x, create_graph=True)
    return torch.autograd.grad(function(x).sum() + slopes.square().sum(), x)[0]


DERIVATIVES = {
    "hessian": lambda f, x: functional.hessian(lambda z: f(z).sum(), x),
    "batched hessian": lambda f, x: functional.hessian(lambda z: f(z).sum(), x, vectorize=True),
    "jvp": lambda f, x: functional.jvp(f, x, x.cos())[1],
    "batched jacobian": lambda f, x: functional.jacobian(f, x, vectorize=True),
    "penalty": penalty_gradient,
}


@pytest.mark.parametrize("derivative", DERIVATIVES)
@pytest.mark.parametrize("moment", ["mean", "variance"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_derivatives_in_the_test_inputs(kernel, moment, derivative):
    model, x = Model(*data(200, 2), KERNELS[kernel]()), torch.rand(2, 2).double()

    def exact(z):
        mean, covariance = posterior(model, z)
        return mean if moment == "mean" else covariance.diagonal()

    expected = DERIVATIVES[derivative](exact, x)
    with adasap(min_size=0, solver=ONE_BLOCK, tolerance=1e-8) as run:
        found = DERIVATIVES[derivative](lambda z: getattr(model(z), moment), x)
    assert run.reports and relative(found, expected) < 1e-3


def test_curvature_of_estimated_variances():
    model, x = Model(*data(2000, 2), rbf(0.1)), torch.rand(2, 2).double()
    expected = functional.hessian(lambda z: posterior(model, z)[1].trace(), x)
    with adasap(min_size=0) as run:
        found = functional.hessian(lambda z: model(z).variance.sum(), x)
    assert run.reports and relative(found, expected) < 0.03


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_curvature_at_a_training_row(nu):
    model = Model(*data(200, 2), matern(nu))
    x = model.train_inputs[0][:1].clone()
    expected = functional.hessian(lambda z: posterior(model, z)[0].sum(), x + 1e-6)
    with adasap(min_size=0, tolerance=1e-8):
        assert relative(functional.hessian(lambda z: model(z).mean.sum(), x), expected) < 1e-2


def test_curvature_of_samples():
    model, x, step = Model(*data(200, 2), rbf()), torch.rand(3, 2).double(), 1e-5 * torch.randn(3, 2).double()

    def draw(z):
        with adasap(min_size=0, seed=0):
            return model(z).rsample().sum()

    expected = (functional.jacobian(draw, x + step) - functional.jacobian(draw, x - step)) / 2
    assert relative(functional.vhp(draw, x, step)[1], expected) < 1e-4


def test_second_derivatives_in_hyperparameters_are_refused():
    model = Model(*data(200)).train()
    leaf = model.covar_module.raw_outputscale
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    operator = AdasapLinearOperator.from_kernel(model.covar_module, model.train_inputs[0], 0.1)
    with adasap(min_size=0):
        values = mll(model(*model.train_inputs), model.train_targets), operator.solve(model.train_targets)[0]
    for value in values:
        (slope,) = torch.autograd.grad(value, leaf, create_graph=True)
        with pytest.raises(NotImplementedError, match="no second derivatives"):
            torch.autograd.grad(slope, leaf)


def test_torch_func_gets_stock_code_with_a_warning_or_an_error():
    model, x = Model(*data(200)).requires_grad_(False), torch.rand(2, 3).double()
    # Stock code supports few transforms, and has its own error for the others.
    with (
        adasap(min_size=100) as run,
        pytest.warns(PerformanceWarning, match="torch.func"),
        suppress(RuntimeError),
    ):
        torch.func.grad(lambda z: model(z).mean.sum())(x)
    assert not run.reports
    operator = AdasapLinearOperator.from_kernel(model.covar_module, model.train_inputs[0], 0.1)
    with pytest.raises(NotImplementedError, match="torch.func"):
        torch.func.grad(lambda y: operator.solve(y).sum())(model.train_targets)
