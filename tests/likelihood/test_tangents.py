import pytest
import torch
from gpytorch import kernels
from kernel_cases import COMPILED, scrambled
from reference import matern, rbf, relative

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.kernels._tangent import Tangent
from gpytorch_adasap.likelihood import _tangents
from gpytorch_adasap.likelihood._tangents import tangent_products
from gpytorch_adasap.solvers import Vecchia


@pytest.mark.parametrize("name", COMPILED)
def test_products_with_derivatives_are_those_of_dense_differences(name):
    operator = AdasapLinearOperator.from_kernel(scrambled(name), torch.rand(200, 4).double(), 1e-6)
    with torch.no_grad():
        (system,), weights = operator._systems()[1], torch.randn(200).double()
    points, coefficients, noise = system.tensors
    # Only columns that a parameter moves may move: a category's must not.
    (live,) = operator._systems()[1]
    moving = []
    if live.points.requires_grad:
        pulls = (
            torch.autograd.grad(column.square().sum(), operator._kernel.hyperparameters, retain_graph=True)
            for column in live.points.T
        )
        moving = [column for column, (pull,) in enumerate(pulls) if pull.any()]
    tangents = [
        Tangent([column], points[:, [column]] + 0.3, torch.zeros_like(coefficients), noise)
        for column in moving
    ]
    tangents += [
        Tangent([], points[:, :0], coefficients * unit, noise) for unit in torch.eye(len(coefficients))
    ]
    for tangent, found in zip(tangents, tangent_products(system, tangents, weights).T, strict=True):
        move = torch.zeros_like(points)
        move[:, tangent.columns] = tangent.points
        ahead, behind = (
            system.function.evaluate(coefficients + h * tangent.coefficients, *[points + h * move] * 2)
            @ weights
            for h in (1e-6, -1e-6)
        )
        assert relative(found, (ahead - behind) / 2e-6 + noise * weights) < 2e-3


SPLIT_CASES = {
    "a long series": lambda: (1, rbf(1e-3), 0.03),
    "a rough map": lambda: (2, matern(0.5, 0.3), 1e-2),
    "a trend and two scales": lambda: (3, matern(2.5, 0.2) + rbf(0.5) + kernels.LinearKernel(), 1e-2),
}


@pytest.mark.parametrize("name", SPLIT_CASES)
@torch.no_grad()
def test_the_near_linear_route_gives_them_with_no_dense_product(name, monkeypatch):
    inputs, kernel, noise = SPLIT_CASES[name]()
    x, weights = torch.rand(20_000, inputs).double(), torch.randn(20_000).double()
    x[:3] += 4  # These lie off the grid.
    (system,) = AdasapLinearOperator.from_kernel(kernel.double(), x, noise, solver=Vecchia())._systems()[1]
    (points, coefficients, _), none = system.tensors, torch.zeros_like(weights)
    columns, rows = list(range(points.shape[1])), torch.arange(0, 20_000, 100)
    tangents = [Tangent([column], points[:, [column]], 0 * coefficients, none) for column in columns]
    tangents += [
        Tangent(columns, -points, coefficients * unit, none) for unit in torch.eye(len(coefficients))
    ]
    monkeypatch.delattr(_tangents, "KernelProducts")
    for tangent, found in zip(tangents, tangent_products(system, tangents, weights).T, strict=True):
        move = torch.zeros_like(points)
        move[:, tangent.columns] = tangent.points
        ahead, behind = (
            system.function.evaluate(
                coefficients + h * tangent.coefficients, (points + h * move)[rows], points + h * move
            )
            @ weights
            for h in (1e-5, -1e-5)
        )
        assert (found[rows] - (ahead - behind) / 2e-5).square().mean().sqrt() < 0.005 * noise
