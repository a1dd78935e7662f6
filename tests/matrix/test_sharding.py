import threading

import gpytorch
import pytest
import torch
from reference import Model, data, matern, noisy, posterior, relative, residuals

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.matrix._shards import Shards
from gpytorch_adasap.solvers import PCG, SDD, Adasap


def everything(model, test, **options):
    with adasap(min_size=0, seed=0, **options) as run:
        prediction = model.eval()(test)
        results = [prediction.mean, prediction.variance, prediction.sample()]
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        results.append(mll(model(*model.train_inputs), model.train_targets))
        results.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(results[-1], list(model.parameters()))])
        )
    assert {report.purpose for report in run.reports} >= {"mean", "samples", "likelihood"}
    return results


@pytest.mark.parametrize(("n", "lengthscale"), [(1111, 0.4), (1111, 0.01), (70, 0.4)])
def test_three_uneven_shards_give_the_answer_of_one(n, lengthscale):
    model, test = Model(*data(n, 2), matern(lengthscale=lengthscale)), torch.rand(20, 2).double()
    one, three = everything(model, test), everything(model, test, devices=["cpu"] * 3)
    assert all(relative(*pair) < 5e-3 for pair in zip(three, one, strict=True))
    assert relative(three[0], posterior(model, test)[0]) < 5e-3


@pytest.mark.parametrize("solver", [Adasap.paper(block_size=150), SDD(step_size=1.0, block_size=50), PCG()])
@pytest.mark.parametrize(
    "kernel", [matern(lengthscale=0.2), gpytorch.kernels.PiecewisePolynomialKernel() + matern()]
)
def test_every_solver_and_back_end_shards(kernel, solver):
    x, y = data(330)
    operator = AdasapLinearOperator.from_kernel(kernel.double(), x, 1.0, solver=solver, devices=["cpu"] * 3)
    assert residuals(noisy(kernel, x, 1.0), operator.solve(y), y) < 1.02e-3


def test_shards_run_at_once():
    barrier = threading.Barrier(3, timeout=30)
    assert sorted(Shards([torch.device("cpu")] * 3).on_each_device(lambda _: barrier.wait())) == [0, 1, 2]


def test_no_tensor_lands_on_the_default_device():
    model, test = Model(*data(1100)), torch.rand(5, 3).double()
    expected = everything(model, test)
    with torch.device("meta"):
        found = everything(model, test)
    assert all(torch.equal(*pair) for pair in zip(found, expected, strict=True))
