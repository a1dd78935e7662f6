import numpy as np
import pytest
import torch
from reference import Model, data, rbf, relative

from gpytorch_adasap import adasap


def test_estimated_variance_has_no_jump_and_its_gradient_adds_up():
    model, steps = Model(*data(3000, 8), rbf(0.8), 0.3), torch.linspace(0, 1, 2001).double()[:, None]
    start, direction = torch.full((8,), 0.2).double(), 0.4 + 0.3 * torch.rand(8).double()
    line = (start + steps * direction).requires_grad_()
    with adasap(min_size=0):
        variances = model(line).variance
        alone = model(line[1000:1001].detach()).variance
    slopes = torch.autograd.grad(variances.sum(), line)[0] @ direction
    cells = model.prediction_strategy.posterior.parts[0].estimator.cells
    assert len(cells.memberships(model.prediction_strategy.posterior.parts[0].embed(line))[1].unique()) > 2
    assert variances.log().diff().abs().max() < 0.005 and torch.allclose(alone, variances[1000])
    assert relative((slopes[1:] + slopes[:-1]) / 4000, variances.diff()) < 0.02


@pytest.mark.parametrize("seed", range(4))
@torch.no_grad()
def test_a_point_has_few_cells_whose_weights_sum_to_one(seed):
    rng = np.random.default_rng(seed)
    x = torch.from_numpy(rng.normal(size=(4000, seed + 1)))
    x = [x, x.round(), x**5, torch.zeros_like(x)][seed]  # Ties, outliers, and one place alone.
    model = Model(x, x[:, 0].sin(), noise=0.5)
    with adasap(min_size=0, num_variance_samples=2):
        _ = model(x[:1]).variance
    part = model.prediction_strategy.posterior.parts[0]
    rows, _, weights = part.estimator.cells.memberships(part.embed(x))
    assert torch.allclose(torch.zeros(4000).double().index_add(0, rows, weights), torch.ones(4000).double())
    assert len(rows) < 3 * len(x)
