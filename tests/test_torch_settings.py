"""The user's settings of torch change nothing that we compute, and we leave them as they were."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from reference import Model, data, matern, posterior, relative, switched
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_adasap import adasap

KERNELS = {"fused": matern, "tiled": lambda: kernels.ScaleKernel(kernels.PiecewisePolynomialKernel())}


def everything(kernel):
    """The results of every kind of product, draw and backward pass."""
    torch.manual_seed(0)
    model, x = Model(*data(300, dtype=torch.float32), KERNELS[kernel]()), torch.rand(9, 3).requires_grad_()
    with adasap(min_size=0) as run:
        prediction = model(x)
        values = [prediction.mean, prediction.variance, prediction.rsample(), prediction.covariance_matrix]
        slopes = [torch.autograd.grad(value.sum(), x, retain_graph=True)[0] for value in values]
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        loss = mll(model(*model.train_inputs), model.train_targets)
        gradients = torch.autograd.grad(loss, list(model.parameters()))
    assert run.reports
    return [*values, *slopes, loss, *gradients]


@pytest.mark.parametrize("kernel", KERNELS)
def test_autocast_changes_nothing(kernel):
    expected = everything(kernel)
    with torch.autocast("cpu", torch.bfloat16):
        found = everything(kernel)
        assert torch.is_autocast_enabled("cpu")
    assert all(map(torch.equal, found, expected))


class CoarseProducts(TorchDispatchMode):
    """Counts the float32 matrix products that a GPU would round to TF32."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "mm" in func.__name__ and args[0].dtype == torch.float32:
            self.count += torch.get_float32_matmul_precision() != "highest"
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("kernel", KERNELS)
def test_no_product_runs_in_tf32(kernel):
    with switched(torch.set_float32_matmul_precision, "high", "highest"), CoarseProducts() as products:
        everything(kernel)
        assert products.count == 0
        torch.eye(2) @ torch.eye(2)
        assert products.count == 1


class Moments(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.model = Model(*data(300))

    def forward(self, x):
        prediction = self.model(x)
        return prediction.mean, prediction.variance


def test_compiled_predictions_and_their_gradients():
    module = Moments()
    compiled = torch.compile(module, backend="aot_eager")
    for count in (4, 6):
        x = torch.rand(count, 3).double().requires_grad_()
        mean, covariance = posterior(module.model, x)
        with adasap(min_size=0, tolerance=1e-6):
            found = compiled(x)
        assert relative(found[0], mean) < 1e-4 and relative(found[1], covariance.diagonal()) < 1e-2
        slopes = (torch.autograd.grad(value.sum(), x)[0] for value in (found[0], mean))
        assert module.model.prediction_strategy.posterior.parts and relative(*slopes) < 1e-3


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_is_refused_with_a_remedy():
    module, x = Moments(), torch.rand(4, 3).double()
    with adasap(min_size=0), gpytorch.settings.trace_mode():
        with pytest.raises(NotImplementedError, match="torch.compile"):
            torch.jit.trace(module, x)
        assert relative(module(x)[0], posterior(module.model, x)[0]) < 1e-2


def test_the_same_seed_gives_the_same_draw_cached_solves_or_not():
    model, x, draws = Model(*data(1200)), torch.rand(4, 3).double(), []
    with adasap(min_size=0):
        for _ in range(3):
            torch.manual_seed(1)
            prediction = model(x)
            draws.append(torch.stack([prediction.variance, prediction.sample(), torch.rand(4)]))
    assert torch.equal(draws[0], draws[1]) and torch.equal(draws[0], draws[2])
