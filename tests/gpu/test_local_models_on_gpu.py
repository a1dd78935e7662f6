"""All that comes from local models, on a real GPU against the same on the CPU."""

import copy

import pytest
import torch
from reference import Model, data, matern, rbf, relative

from gpytorch_adasap import adasap

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("error:.*missing or broken")]


def answers(model, test, device):
    model, test = copy.deepcopy(model).to(device), test.to(device).requires_grad_()
    with adasap(min_size=0, seed=0) as run:
        found = {"variances": model(test).variance}
        found["fantasies"] = model.get_fantasy_model(test[:3] + 0.01, test[:3, 0].detach())(test).variance
        for name, variances in list(found.items()):
            (found[f"slopes of {name}"],) = torch.autograd.grad(variances.log().sum(), test)
        found["left out"] = model.prediction_strategy.posterior.parts[0].estimator.leave_one_out()
    assert run.variance_reports[0].sites
    return {name: values.detach().cpu() for name, values in found.items()}


@pytest.mark.parametrize(
    "kernel", [matern(1.5, 0.3), rbf(0.8) + matern(1.5, 0.2, active_dims=[0, 1])], ids=["plain", "additive"]
)
def test_slopes_fantasies_and_leave_one_out(kernel):
    model, test = Model(*data(3000, 4), kernel), torch.rand(50, 4).double()
    found, expected = (answers(model, test, device) for device in ("cuda", "cpu"))
    errors = {name: relative(found[name], expected[name]) for name in expected}
    assert all(error < (0.1 if "slopes" in name else 0.02) for name, error in errors.items()), errors
