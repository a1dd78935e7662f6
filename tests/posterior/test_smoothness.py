import numpy as np
import pytest
import torch
from gpytorch import kernels
from reference import Model, data, matern, rbf, relative

from gpytorch_adasap import adasap
from gpytorch_adasap.backends._torch import TorchBackend
from gpytorch_adasap.sites._levels import Places
from gpytorch_adasap.sites._local_models import Neighbourhoods
from gpytorch_adasap.sites._tree import SiteTree

MODELS = {
    "many inputs": lambda: Model(*data(3000, 8), rbf(0.5), 0.3),
    "crowded": lambda: Model(*data(3000, 2), matern(1.5, 0.5), 0.3),
    "additive": lambda: Model(*data(2000, 2), matern(1.5, 0.1) + rbf(0.01, active_dims=[0]), 0.01),
    "two views": lambda: Model(*data(2000, 3), matern(2.5, 0.3) + kernels.LinearKernel(), 1e-3),
}


@pytest.mark.parametrize("name", MODELS)
def test_estimated_variance_has_no_jump_and_its_gradient_is_its_own(name):
    model, steps = MODELS[name](), torch.linspace(0, 1, 301).double()[:, None]
    dims = model.train_inputs[0].shape[1]
    direction = (0.005 if dims < 8 else 0.03) * (1 + torch.rand(dims).double())
    line = 0.4 + steps * direction
    few = line[::20].clone().requires_grad_()
    with adasap(min_size=0):
        variances, alone = model(line).variance, model(few).variance
        change = model(few + 1e-7 * direction).variance - model(few - 1e-7 * direction).variance
    part = model.prediction_strategy.posterior.parts[0]
    first, last = (own.tolist() for own in part._local.nearest(part.embed(line[::300]), 32)[0])
    assert first != last and torch.allclose(alone, variances[::20], rtol=1e-7, atol=0)
    assert variances.log().diff().abs().max() < 0.01
    assert relative(torch.autograd.grad(alone.sum(), few)[0] @ direction, change / 2e-7) < 0.001


def tree_of(x, kernel=None):
    model = Model(x, x[:, 0].sin(), kernel, noise=0.5)
    with adasap(min_size=0, tolerance=0.5):
        model(x[:1])
    matrix = model.prediction_strategy.posterior.parts[0].system.matrix
    return SiteTree(matrix, Places.of(matrix))


@pytest.mark.parametrize("seed", range(4))
@torch.no_grad()
def test_the_search_finds_the_least_remote_sites_in_order(seed):
    x = torch.from_numpy(np.random.default_rng(seed).normal(size=(3000 + seed, 2 * seed + 1)))
    tree = tree_of([x, (4 * x).round(), x**5, x[:1500].repeat(2, 1)][seed])  # Ties, outliers and repeats.
    points = torch.cat([tree.matrix.points[:10], torch.randn(10, x.shape[1]).double()])
    distances = (points[:, None] - tree.matrix.points[tree.sites.rows]).norm(dim=2)
    remoteness = (distances / tree.sites.outer_sizes**0.3).where(tree.sites.precisions > 0, torch.inf)
    sites, is_new = tree.nearest(points, 200)
    assert is_new.all() and torch.allclose(remoteness.gather(1, sites), remoteness.sort().values[:, :200])
    for most in (8, 1000, 10_000):
        assert torch.isclose(tree.level(most)[1].sum(), tree.matrix.precisions().sum())


@torch.no_grad()
def test_compiled_local_solves_equal_those_in_torch():
    tree = tree_of(torch.rand(1500, 3).double(), matern(1.5) + rbf(0.1))
    matrix, near = tree.matrix, Neighbourhoods(tree, tree.matrix.points[:7] + 0.1, 100, None)
    given = near._sites[:, :99], near.shares(100)[:, :99] * near.precisions[:, :99], near._cross[:, :99]
    backends = (
        matrix.backend_on(torch.device("cpu")),
        TorchBackend(matrix.function.evaluate, matrix.coefficients),
    )
    assert (given[1] == 0).any()
    for found, expected in zip(*(backend.local_solves(*given) for backend in backends), strict=True):
        assert relative(found, expected) < 1e-9
