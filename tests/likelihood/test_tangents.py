import pytest
import torch
from kernel_cases import COMPILED, scrambled
from reference import relative

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.likelihood._tangents import Tangent, tangent_products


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
