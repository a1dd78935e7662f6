"""What BoTorch's own code expects of a model, and the dense work that it does by itself."""

import gpytorch
import pytest
import torch
from botorch.models import KroneckerMultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms import Warp
from botorch.sampling.pathwise import MatheronPath, draw_matheron_paths
from linear_operator.utils.warnings import PerformanceWarning
from reference import assert_moments, data, relative

from gpytorch_adasap import adasap

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@pytest.mark.parametrize("debug", [True, False])
def test_a_variance_that_is_read_after_the_settings_are_restored(debug):
    x, y = data(60, 2)
    x, y = torch.stack([x, 1 - x]), torch.stack([y, -y])[..., None] * torch.tensor([1.0, 2.0])
    model = SingleTaskMultiFidelityGP(
        x, y, data_fidelities=[1], linear_truncated=False, outcome_transform=None
    )
    with gpytorch.settings.debug(debug):
        expected = model.subset_output([0]).posterior(x[:, :2]).variance
        with adasap(min_size=0) as run:
            posterior = model.subset_output([0]).posterior(x[:, :2])
    assert relative(posterior.variance, expected) < 1e-2 and run.reports


@pytest.mark.parametrize("source", ["inputs", "targets", "warp"])
def test_paths_of_a_model_that_holds_tensors_with_a_history(source):
    (x, y), factor = data(200, 2), torch.ones(()).double().requires_grad_()
    x, y = x * (factor if source == "inputs" else 1), y[:, None] * (factor if source == "targets" else 1)
    model = SingleTaskGP(x, y, input_transform=Warp(2, [0, 1]) if source == "warp" else None)
    expected = model.posterior(test := torch.rand(4, 2).double()).distribution
    with adasap(min_size=0) as run:
        samples = draw_matheron_paths(model, torch.Size([200]))(test)
    assert run.reports
    assert_moments(samples, expected.mean.detach(), expected.covariance_matrix.detach())


@pytest.mark.parametrize("is_training", [True, False])
def test_a_path_has_its_parts_and_leaves_the_models_mode_alone(is_training):
    x, y = data(200, 2)
    model, test = SingleTaskGP(x, y[:, None], outcome_transform=None).train(is_training), x[:4] + 0.01
    with adasap(min_size=0) as run:
        paths = draw_matheron_paths(model, torch.Size([300]))
    assert run.reports and isinstance(paths, MatheronPath) and model.training == is_training
    prior = paths["prior_paths"](test)
    assert torch.allclose(prior + paths["update_paths"](test), paths(test))
    assert_moments(prior, 0, model.covar_module(test).to_dense().detach())


def test_dense_work_warns_and_gives_stocks_answer():
    def mean():
        torch.manual_seed(1)
        return KroneckerMultiTaskGP(x, torch.stack([y, y.cos()], dim=1)).posterior(x[:3]).mean

    x, y = data(150)
    with adasap(min_size=150), pytest.warns(PerformanceWarning, match="dense"):
        found = mean()
    assert relative(found, mean()) < 1e-3
