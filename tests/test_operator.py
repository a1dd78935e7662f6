import unittest

import gpytorch
import pytest
import torch
from kernel_cases import Doubled
from linear_operator.operators import DiagLinearOperator
from linear_operator.test import linear_operator_test_case
from reference import data, dense, matern, noisy, rbf, relative, residuals

from gpytorch_adasap import AdasapLinearOperator, adasap


class TestConformance(linear_operator_test_case.LinearOperatorTestCase, unittest.TestCase):
    seed, batch = 0, ()
    should_call_cg = should_call_lanczos = should_call_lanczos_diagonalization = False

    def create_linear_op(self):
        x = torch.randn(*self.batch, 5, 2, generator=torch.Generator().manual_seed(1))
        return AdasapLinearOperator.from_kernel(
            rbf(1.0), x, torch.linspace(0.5, 1.5, 5), tolerance=1e-5
        ).detach()

    def evaluate_linear_op(self, operator):
        x1, x2, hyperparameters, noise = operator.representation()
        scale, lengthscale = hyperparameters[..., None, None].unbind(-3)
        squared = (x1[..., None, :] - x2[..., None, :, :]).square().sum(-1)
        return scale * torch.exp(-squared / (2 * lengthscale**2)) + torch.diag_embed(noise)


class TestBatchConformance(TestConformance):
    batch = (3,)


@pytest.mark.parametrize("method", ["solve", "inv_quad"])
@pytest.mark.parametrize("make", [lambda: matern(ard_num_dims=3), Doubled])
def test_gradients(make, method):
    kernel, x = make().double(), data(300)[0].requires_grad_()
    rhs, noise = (
        torch.randn(300, 2).double().requires_grad_(),
        (0.1 + torch.rand(300).double()).requires_grad_(),
    )
    leaves, weights = [rhs, noise, x, *kernel.parameters()], torch.randn(300, 2).double()
    operator = AdasapLinearOperator.from_kernel(kernel, x, noise, tolerance=1e-8)
    found = (weights * operator.solve(rhs)).sum() if method == "solve" else operator.inv_quad(rhs)
    exact = torch.cholesky_solve(rhs, torch.linalg.cholesky(kernel(x).to_dense() + noise.diag()))
    expected = ((weights if method == "solve" else rhs) * exact).sum()
    assert operator.reports and relative(found, expected) < 1e-6
    for pair in zip(torch.autograd.grad(found, leaves), torch.autograd.grad(expected, leaves), strict=True):
        assert relative(*pair) < 1e-5


@pytest.mark.parametrize(
    ("kernel_batch", "x_batch", "rhs_batch", "solves"),
    [((2,), (), (), 2), ((), (3,), (3,), 3), ((), (), (4, 2), 1), ((2,), (3, 1), (4, 1, 1), 6)],
)
@pytest.mark.parametrize("family", [gpytorch.kernels.RBFKernel, gpytorch.kernels.PiecewisePolynomialKernel])
def test_batches(family, kernel_batch, x_batch, rhs_batch, solves):
    kernel = family(batch_shape=torch.Size(kernel_batch)).double()
    kernel.lengthscale = 0.2 + torch.rand_like(kernel.lengthscale)
    x, rhs = torch.rand(*x_batch, 80, 2).double(), torch.randn(*rhs_batch, 80, 3).double()
    operator = AdasapLinearOperator.from_kernel(kernel, x, 0.2, tolerance=1e-8)
    with torch.no_grad():
        found, expected = operator.solve(rhs), noisy(kernel, x, 0.2).inverse() @ rhs
    assert found.shape == expected.shape and relative(found, expected) < 1e-6
    assert len(operator.reports) == solves


SPELLINGS = {
    "K + D": (lambda k, j, d: k + d, (1, 0, 1)),
    "D + K": (lambda k, j, d: d + k, (1, 0, 1)),
    "2K + D": (lambda k, j, d: 2 * k + d, (2, 0, 1)),
    "K + J + D": (lambda k, j, d: k + j + d, (1, 1, 1)),
    "K + D + D": (lambda k, j, d: k + d + d, (1, 0, 2)),
    "3(K + D)": (lambda k, j, d: (k + d) * 3, (3, 0, 3)),
    "add_diagonal": (lambda k, j, d: k.add_diagonal(d.diagonal()), (1, 0, 1)),
    "add_jitter": (lambda k, j, d: k.add_jitter(0.25), (1, 0, 1)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_sums_in_the_context_reach_the_solver(spelling):
    build, (a, b, c) = SPELLINGS[spelling]
    (x, y), first, second = data(300), matern(active_dims=[2, 0]).double(), rbf().double()
    parts = first(x), second(x), DiagLinearOperator(torch.full_like(y, 0.25))
    with adasap(min_size=0) as run:
        operator = build(*parts)
    matrix = a * dense(first, x) + b * dense(second, x) + c * 0.25 * torch.eye(300)
    assert residuals(matrix, operator.solve(y), y) < 1.02e-3 and len(run.reports) == 1
    assert not isinstance(build(*parts), AdasapLinearOperator)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"x": torch.full((20, 2), torch.nan)}, "x"),
        ({"x": torch.ones(20, 2, dtype=torch.long)}, "x"),
        ({"x": torch.ones(0, 2)}, "x"),
        ({"kernel": rbf(ard_num_dims=3)}, "x"),
        ({"kernel": "rbf"}, "kernel"),
        ({"noise": -0.1}, "noise"),
        ({"noise": torch.inf}, "noise"),
        ({"noise": torch.ones(19)}, "noise"),
        ({"noise": torch.ones(20, 1)}, "noise"),
        ({"rhs": torch.ones(19)}, "right_tensor"),
        ({"rhs": torch.full((20,), torch.inf)}, "right_tensor"),
        ({"tolerence": 0.1}, "tolerence"),
    ],
)
def test_bad_input_is_named(change, name):
    arguments = {"kernel": rbf(), "x": torch.rand(20, 2), "noise": 0.1, "rhs": torch.ones(20)} | change
    rhs = arguments.pop("rhs")
    with pytest.raises((ValueError, TypeError), match=rf"\b{name}\b"):
        AdasapLinearOperator.from_kernel(**arguments).solve(rhs)
