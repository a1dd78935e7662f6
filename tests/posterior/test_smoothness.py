import pytest
import torch
from gpytorch import kernels
from reference import Model, data, matern, rbf, relative

from gpytorch_adasap import adasap

MODELS = {
    "many inputs": lambda: Model(*data(3000, 8), rbf(0.5), 0.3),
    "crowded": lambda: Model(*data(3000, 2), matern(1.5, 0.5), 0.3),
    "additive": lambda: Model(*data(2000, 2), matern(1.5, 0.1) + rbf(0.01, active_dims=[0]), 0.01),
    "two views": lambda: Model(*data(2000, 3), matern(2.5, 0.3) + kernels.LinearKernel(), 1e-3),
}


@pytest.mark.parametrize("name", MODELS)
def test_estimated_variance_has_no_jump_and_its_gradient_is_its_own(name):
    model, steps = MODELS[name](), torch.linspace(0, 1, 301).double()
    dims = model.train_inputs[0].shape[1]
    direction = (0.05 if dims < 8 else 0.3) * (1 + torch.rand(dims).double())

    def along(steps):
        return model(0.3 + steps.reshape(-1, 1) * direction).variance.log().view(steps.shape)

    with adasap(min_size=0):
        line, alone = along(steps), along(few := steps[::20].clone().requires_grad_())
        change = along(few + 1e-8) - along(few - 1e-8)
        short = model(0.4 + steps[:, None] * direction / 10).variance.log()
        # Close in on the roughest steps. A slope's step shrinks with its width, and a jump's does not.
        starts = steps[line.diff(n=3).abs().topk(6).indices + 1]
        for zoom in range(1, 5):
            grid = starts[:, None] + steps[1] / 8**zoom * torch.arange(9)
            largest, places = along(grid).diff().abs().max(1, keepdim=True)
            starts = grid.gather(1, places)[:, 0]
    part = model.prediction_strategy.posterior.parts[0]
    first, last = part._local.nearest(part.embed(0.3 + steps[::300, None] * direction), 32)[0].tolist()
    assert first != last and torch.allclose(alone, line[::20], rtol=0, atol=1e-7)
    assert short.diff().abs().max() < 0.01
    assert largest.max() * 8**4 < 5 * line.diff().abs().max()
    assert relative(torch.autograd.grad(alone.sum(), few)[0], change / 2e-8) < 0.001
