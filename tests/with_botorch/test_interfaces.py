"""What BoTorch's own code expects of a model, and the dense work that it does by itself."""

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import MatheronPath, draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import assert_moments, data, posterior, relative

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


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.PerformanceWarning")
@pytest.mark.parametrize("rank", [0, 1])
def test_a_kronecker_model_is_fitted_and_sampled(rank):
    x, y = data(150)
    transforms = {"outcome_transform": Standardize(2), "input_transform": Normalize(3)}
    model = KroneckerMultiTaskGP(
        3 * x, torch.stack([y, 5 * y.cos()], dim=1), likelihood_rank=rank, **transforms
    )
    test = 3 * torch.rand(2, 4, 3).double()
    with adasap(min_size=150, seed=0) as run:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        found = model.posterior(test, observation_noise=True)
        moments = found.mean, found.variance
        samples = SobolQMCNormalSampler(torch.Size([600]), seed=0)(model.posterior(test[0])).detach()
    assert run.fit_reports and run.reports[-1].rows == 300
    mean, covariance = posterior(model, model.transform_inputs(test))
    scales, noise = (
        model.outcome_transform.stdvs,
        model.likelihood._shaped_noise_covar(test[0].shape).diagonal(),
    )
    variances = (covariance.diagonal(dim1=1, dim2=2) + noise).view(2, 4, 2) * scales**2
    assert relative(moments[0], mean.view(2, 4, 2) * scales + model.outcome_transform.means) < 1e-2
    assert relative(moments[1], variances) < 1e-3
    assert relative(samples.var(0), covariance[0].diagonal().view(4, 2) * scales**2) < 0.2
