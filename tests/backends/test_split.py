"""The split product against dense float64 matrices."""

import numpy as np
import pytest
import torch
from geometries import GEOMETRIES, points
from gpytorch import kernels
from reference import dense, matern, rbf, relative

from gpytorch_adasap.backends._choice import choose_split
from gpytorch_adasap.backends.split import _sums
from gpytorch_adasap.backends.split._grid import GridSums
from gpytorch_adasap.kernels._describe import describe
from gpytorch_adasap.kernels._tangent import Tangent

ROWS = 2000
SLOW_DENSE = 1e-6  # So that the split product never declines for its cost.


def split_of(kernel, sources, targets=None, dense_speed=SLOW_DENSE, room=1 << 29):
    function, _, hyperparameters = describe(kernel.double()(sources))
    origin = sources.median(0).values
    b, coefficients = function.embed(sources, hyperparameters, origin)
    a = None if targets is None else function.embed(targets, hyperparameters, origin)[0]
    return (
        choose_split(function, coefficients, b, a, dense_speed, room),
        function,
        coefficients.detach(),
        b.detach(),
    )


def exact_entries(name, lengthscale, a, b):
    r = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist") / lengthscale
    if name == "rbf":
        return torch.exp(-r.square() / 2)
    r = r * (2 * name) ** 0.5
    return torch.exp(-r) * (1 + (name > 1) * r + (name > 2) * r.square() / 3)


def error_of(product, expected):
    return float((torch.from_numpy(product) - expected).square().mean().sqrt())


@pytest.mark.parametrize("seed", range(2 * len(GEOMETRIES)))
def test_products_have_the_error_that_was_asked_for(seed):
    rng = np.random.default_rng(seed)
    name = ["rbf", 0.5, 1.5, 2.5][rng.integers(4)]
    lengthscale, error = 2.0 ** rng.integers(-9, 3), 10 ** rng.uniform(-7, -3)
    kernel = (kernels.RBFKernel() if name == "rbf" else kernels.MaternKernel(name)).double()
    kernel.lengthscale = torch.tensor(lengthscale).double()
    both = points(GEOMETRIES[seed % len(GEOMETRIES)], ROWS + 500)
    sources, targets = both[:ROWS], both[ROWS:] + 0.01 if seed % 5 < 2 else None
    vectors = torch.randn(rng.integers(1, 7), ROWS).double()
    product = split_of(kernel, sources, targets)[0].product(vectors.numpy(), error)
    expected = vectors @ exact_entries(name, lengthscale, sources, sources if targets is None else targets)
    assert error_of(product, expected) < 3 * error


SUMS = {
    "two scales": lambda: matern(1.5, 0.05, ard_num_dims=2) + matern(0.5, 0.7),
    "additive": lambda: rbf(0.1, active_dims=[0]) + matern(2.5, 0.02, active_dims=[1]),
    "trend": lambda: matern(1.5, 0.1) + kernels.LinearKernel() + kernels.ConstantKernel(),
    "seasonal": lambda: kernels.PeriodicKernel(active_dims=[0]) * rbf(0.5, active_dims=[0]),
    "rough seasons": lambda: kernels.PeriodicKernel(active_dims=[0]) * matern(1.5, 0.05, active_dims=[0]),
    "growing": lambda: kernels.LinearKernel(active_dims=[1]) * matern(0.5, 0.1) + rbf(0.2),
}


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("geometry", ["square", "heavy tails"])
def test_sums_and_their_gradients(name, geometry):
    kernel, x = SUMS[name](), points(geometry, ROWS)
    split, function, coefficients, embedded = split_of(kernel, x)
    left, right = torch.randn(2, 3, ROWS).double()
    assert relative(torch.from_numpy(split.product(right.numpy(), 1e-6)), right @ dense(kernel, x)) < 1e-5
    tensors = embedded.clone().requires_grad_(), coefficients.requires_grad_()
    total = (left.T * (function.evaluate(coefficients, tensors[0], embedded) @ right.T)).sum()
    found = split.gradient(left.numpy(), right.numpy(), 1e-6)
    for own, expected in zip(found, torch.autograd.grad(total, tensors), strict=True):
        assert relative(torch.from_numpy(own), expected) < 1e-4


def space_time(layout, rows):
    x = torch.rand(rows, 3).double()
    if layout != "scattered":
        x[:, 2] = (12 * x[:, 2]).floor() / 12
    if layout == "stations":
        x[:, :2] = x[torch.randint(150, (rows,)), :2]
    return x


@pytest.mark.parametrize("layout", ["stations", "days", "scattered"])
@pytest.mark.parametrize("alpha", [None, 0.7, 5000.0])
def test_space_time_products_with_their_gradients_and_tangents(layout, alpha):
    space = matern(1.5, 0.2, active_dims=[0, 1])
    if alpha:
        space = kernels.RQKernel(active_dims=[0, 1]).initialize(lengthscale=0.2, alpha=alpha)
    kernel = space * (
        rbf(0.3, active_dims=[2]) if layout == "scattered" else matern(0.5, 0.3, active_dims=[2])
    )
    x, (left, right) = space_time(layout, 2500), torch.randn(2, 2, 2500).double()
    split, function, coefficients, embedded = split_of(kernel, x)
    assert error_of(split.product(right.numpy(), 1e-5), right @ dense(kernel, x)) < 3e-5
    others = torch.rand(300, 3).double()
    assert (
        error_of(
            split_of(kernel, x, others)[0].product(right.numpy(), 1e-5), right @ dense(kernel, x, others)
        )
        < 3e-5
    )

    tensors = embedded.clone().requires_grad_(), coefficients.clone().requires_grad_()
    total = (left.T * (function.evaluate(tensors[1], tensors[0], embedded) @ right.T)).sum()
    found = split.gradient(left.numpy(), right.numpy(), 1e-7)
    for own, expected in zip(found, torch.autograd.grad(total, tensors), strict=True):
        assert relative(torch.from_numpy(own), expected) < 1e-3

    tangent = Tangent([0, 1, 2], embedded * torch.tensor([1, -2, 3]), coefficients, None)
    ahead, behind = (
        function.evaluate(coefficients * (1 + step), *[embedded + step * tangent.points] * 2)
        for step in (1e-6, -1e-6)
    )
    found = split.tangent_products(right[0].numpy(), [tangent], 1e-7)
    assert relative(torch.from_numpy(found[0]), (ahead - behind) @ right[0] / 2e-6) < 1e-3


def test_other_kernels_and_hopeless_requests_go_to_the_dense_product():
    x, vectors = points("cube", ROWS), np.ones((1, ROWS))
    for kernel in (
        matern(1.5, active_dims=[0, 1]) * matern(0.5, active_dims=[2]),
        kernels.SpectralMixtureKernel(2, ard_num_dims=3),
        kernels.PeriodicKernel(),
    ):
        assert split_of(kernel, points("cube", 3000))[0] is None
    assert split_of(matern(), x)[0].product(vectors, 1e-17) is None
    assert split_of(matern(0.5), x, dense_speed=1.0)[0].product(vectors, 1e-10) is None


def test_the_grid_keeps_within_its_memory(monkeypatch):
    sizes, build = [], GridSums.__init__
    monkeypatch.setattr(
        GridSums, "__init__", lambda self, *given: build(self, *given) or sizes.append(np.prod(self._lengths))
    )
    kernel, x, vectors = matern(1.5, 0.1), points("square", ROWS), torch.randn(1, ROWS).double()
    for largest in (1 << 26, 4000):
        assert (
            error_of(
                split_of(kernel, x, room=8 * largest)[0].product(vectors.numpy(), 1e-5),
                vectors @ dense(kernel, x),
            )
            < 3e-5
        )
    assert sizes[0] > 8000 and max(sizes[1:], default=0) < 5000


def test_exact_entries_catch_a_wrong_product(monkeypatch):
    monkeypatch.setattr(_sums.RadialSums, "add", lambda self, out, *_: out.fill(1.0))
    assert split_of(matern(), points("square", ROWS))[0].product(np.ones((1, ROWS)), 1e-4) is None
