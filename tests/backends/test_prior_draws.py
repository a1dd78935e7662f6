import numpy as np
import pytest
import torch
from kernel_cases import COMPILED, embedded, scrambled
from reference import dense, relative

from gpytorch_adasap.backends._prior_draws import PriorDraws

pytestmark = pytest.mark.usefixtures("threaded")


@pytest.mark.parametrize("name", COMPILED)
def test_prior_draws_have_the_kernel_as_covariance(name):
    kernel, x = scrambled(name), torch.rand(12, 4).double()
    function, points, coefficients = embedded(kernel, x)
    draws = PriorDraws(function.formula, coefficients, 6000, 1024, np.random.default_rng(0), points[0])(
        points
    )
    expected = dense(kernel, x)
    assert (draws @ draws.T / 6000 - expected).abs().max() < 0.08 * expected.diagonal().max()


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 2e-5), (torch.float64, 1e-11)])
@pytest.mark.parametrize("name", ["matern32", "sum", "linear"])
def test_compiled_prior_draws_equal_the_differentiable_ones(name, dtype, bound):
    function, points, coefficients = embedded(scrambled(name), torch.rand(150, 4).double())
    prior = PriorDraws(function.formula, coefficients.to(dtype), 43, 150, np.random.default_rng(0), points[0])
    assert relative(prior(points), prior(points.clone().requires_grad_())) < bound
    assert prior(points[:0]).shape == (0, 43)
