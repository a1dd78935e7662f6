"""Products that evaluate each pair of inputs once, against GPyTorch's own dense matrices."""

import pytest
import torch
from gpytorch import kernels
from kernel_cases import CPU, embedded
from models import Tanimoto
from reference import dense, matern, rbf, relative

from gpytorch_adasap.backends._choice import choose_backend
from gpytorch_adasap.backends._folded import FoldedBackend

KERNELS = {
    "tasks": lambda: kernels.MultitaskKernel(matern(ard_num_dims=3) + kernels.RQKernel(), 4, rank=2),
    "coregionalised": lambda: kernels.LCMKernel([rbf(), matern(0.5)], 3),
    "gaussian slopes": lambda: kernels.ScaleKernel(kernels.RBFKernelGrad(ard_num_dims=3)),
    "matern slopes": lambda: kernels.ScaleKernel(kernels.ScaleKernel(kernels.Matern52KernelGrad())),
}


def scrambled(name):
    kernel = KERNELS[name]().double()
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return kernel


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("order", ["whole", "shuffled", "sparse"])
def test_entries_products_and_gradients(name, order):
    kernel, x = scrambled(name), torch.rand(70, 3).double()
    x[5] = x[4]
    function, points, coefficients = embedded(kernel, x)
    rows = {"whole": torch.arange(len(points)), "shuffled": torch.randperm(len(points))}.get(order)
    rows = torch.randperm(len(points))[:40] if rows is None else rows
    backend, a, expected = choose_backend(function, coefficients, CPU), points[rows], dense(kernel, x)[rows]
    assert isinstance(backend, FoldedBackend)
    assert relative(backend.block(a, points, torch.float64), expected) < 1e-7
    assert relative(function.paired(coefficients, a, points[: len(a)]), expected.diagonal()) < 1e-7
    left, right = torch.randn(len(a), 2).double(), torch.randn(len(points), 2).double()
    backend.multiplier(a, torch.float64)(out := torch.zeros(2, len(a)).double(), points, right, 0.0)
    assert relative(out.T, expected @ right) < 1e-7

    tensors = a.clone().requires_grad_(), coefficients.clone().requires_grad_()
    total = (left * (function.evaluate(tensors[1], tensors[0], points) @ right)).sum()
    found = backend.gradient(a, points, left, right, torch.float64, 0.0)
    for own, exact in zip(found, torch.autograd.grad(total, tensors), strict=True):
        if order == "whole" and own.dim() == 2:  # The rows of an input share the gradient in its place.
            own, exact = (table.unflatten(0, (len(x), -1)).sum(1) for table in (own, exact))
        assert relative(own, exact) < 1e-6


def test_each_pair_of_inputs_is_evaluated_once(monkeypatch):
    function, points, coefficients = embedded(scrambled("coregionalised"), torch.rand(50, 3).double())
    backend, sizes = choose_backend(function, coefficients, CPU), []
    kind = type(backend._plain)
    monkeypatch.setattr(kind, "_accumulate", lambda _, a, out, b, *rest: sizes.append((*out.shape, len(b))))
    backend.multiplier(points, torch.float64)(torch.zeros(1, 150).double(), points, points[:, :1], 0.0)
    assert sizes == [(3, 50, 50)] * 2


class Dice(Tanimoto):
    def forward(self, a, b, **params):
        return 2 / (1 + 1 / super().forward(a, b))


class Weighted(Tanimoto):
    def forward(self, a, b, **params):
        weights = torch.ones(a.shape[-1]).to(a).index_fill(0, torch.tensor([17]), 1.01)
        return super().forward(a * weights, b * weights)


@pytest.mark.parametrize(
    ("kind", "offset", "counts", "name"),
    [
        (Tanimoto, 0.0, 1, "numba"),
        (Tanimoto, 1e-6, 1, "numba"),
        (Tanimoto, 0.0, 3, "torch"),
        (Dice, 0.0, 1, "torch"),
        (Weighted, 0.0, 1, "torch"),
    ],
)
def test_tanimotos_kernel_is_known_by_its_values(kind, offset, counts, name):
    kernel = kernels.ScaleKernel(kind()).double()
    kernel.base_kernel.offset = offset
    x = ((torch.rand(700, 100) < 0.2) * torch.randint(1, counts + 1, (700, 100))).double()
    function, points, coefficients = embedded(kernel, x)
    backend, right = choose_backend(function, coefficients, CPU), torch.randn(700, 3).double()
    assert relative(backend.block(points[:9], points, torch.float64), dense(kernel, x)[:9]) < 1e-13
    mixed = torch.cat([points[:5], 0.5 * points[5:]])
    for sources in (points, mixed):
        backend.multiplier(points, torch.float64)(out := torch.zeros(3, 700).double(), sources, right, 0.0)
        assert relative(out.T, dense(kernel, x, sources) @ right) < 1e-13
    assert backend.name == name
