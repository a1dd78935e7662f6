"""What a card with slow float64 does in float32, against Cholesky. Any card can be treated as one."""

import copy
from collections import Counter

import gpytorch
import pytest
import torch
from every_answer import flat_gradient
from reference import Model, data, log_likelihood, matern, posterior, rbf, relative

from gpytorch_adasap import adasap
from gpytorch_adasap.backends._checked import CheckedBackend
from gpytorch_adasap.solvers import Adasap

pytestmark = [pytest.mark.gpu, pytest.mark.always, pytest.mark.filterwarnings("error:.*missing or broken")]
ROWS = 2500


@pytest.fixture(autouse=True)
def entries(monkeypatch):
    """How many the Triton back end has evaluated, by the operation and its dtype."""
    from gpytorch_adasap.backends.triton._backend import TritonBackend

    monkeypatch.setattr("gpytorch_adasap.policy._precision._QUICK_FLOAT64", ())
    counts, launch, trusted = Counter(), TritonBackend._launch, CheckedBackend._first_to_pass

    def counted(self, kernel, grid, tensors, sizes, **options):
        kind = "gradient" if len(tensors) == 5 else "product" if "COLUMNS" in options else "block"
        dtype = "compensated" if not options["enable_fp_fusion"] else tensors[1].dtype
        counts[kind, dtype] += tensors[0].numel() if kind == "block" else sizes[2] * sizes[3]
        launch(self, kernel, grid, tensors, sizes, **options)

    def without_trials(self, trial):
        before, chosen = counts.copy(), trusted(self, trial)
        counts.subtract(counts - before)
        return chosen

    monkeypatch.setattr(TritonBackend, "_launch", counted)
    monkeypatch.setattr(CheckedBackend, "_first_to_pass", without_trials)
    return counts


def smooth_model(noise):
    x = torch.rand(len(noise), 4).double()
    y = (4 * x).sin().sum(1) / 2 + noise.sqrt() * torch.randn(len(noise))
    with gpytorch.settings.min_fixed_noise(0, 0, 0):
        return Model(x, y, rbf(0.5), likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))


NOISES = {
    "little": lambda: torch.full((ROWS,), 3e-5).double(),
    "uneven": lambda: torch.where(torch.rand(ROWS) < 0.02, 1e-5, 0.1).double(),
    "tiny": lambda: torch.full((ROWS,), 1e-8).double(),
}


@pytest.mark.parametrize("noise", NOISES)
@torch.no_grad()
def test_a_mean_takes_no_whole_product_in_float64(noise, entries):
    model, test = smooth_model(NOISES[noise]()), torch.rand(300, 4).double()
    mean, covariance = posterior(model, test)
    with adasap(min_size=0, solver=Adasap()) as run:
        found = copy.deepcopy(model).to("cuda")(test.to("cuda")).mean.cpu()
    errors = ((found - mean) / covariance.diagonal().sqrt()).abs()
    assert run.reports[0].backend == "triton" and errors.median() < 0.05 and errors.max() < 0.3
    if noise != "tiny":  # That needs all of float64's digits, and must still be right.
        assert (
            entries["product", "compensated"]
            and entries["block", torch.float32] > 3 * entries["block", torch.float64]
        )
        assert entries["product", torch.float64] < 0.9 * ROWS**2, entries


@pytest.mark.parametrize(("noise", "is_single"), [(0.05, True), (1e-4, False)])
@torch.no_grad()
@pytest.mark.slow
def test_local_models_are_in_float32_where_their_variance_allows(noise, is_single, entries):
    model, test = smooth_model(torch.full((1300,), noise).double()), torch.rand(30, 4).double()
    with adasap(min_size=0, solver=Adasap()):
        (served := copy.deepcopy(model).to("cuda"))(test[:1].to("cuda")).variance.cpu()
        entries.clear()
        found = served(test.to("cuda")).variance.cpu()
        assert (entries["block", torch.float64] < 30 * 128**2) == is_single
        with torch.enable_grad():
            in_float64 = served(test.to("cuda").requires_grad_()).variance.detach().cpu()
    assert (found / in_float64 - 1).abs().max() < 0.005
    assert (found / posterior(model, test)[1].diagonal() - 1).abs().median() < 0.05


@pytest.mark.parametrize(("tolerance", "dtype"), [(1e-3, torch.float32), (1e-6, torch.float64)])
def test_a_float64_model_trains_in_float32_unless_its_tolerance_is_tight(tolerance, dtype, entries):
    model = Model(*data(600), matern(1.5, 0.3))
    expected, model = flat_gradient(log_likelihood(model), model), model.to("cuda").train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with adasap(min_size=0, seed=0, num_probes=200, tolerance=tolerance):
        found = flat_gradient(mll(model(*model.train_inputs), model.train_targets), model)
    assert [own for (kind, own), count in entries.items() if kind == "gradient" and count] == [dtype]
    assert relative(found.cpu(), expected) < 0.05


@pytest.mark.parametrize(("noise", "dtype"), [("uneven", torch.float32), ("little", torch.float64)])
def test_training_with_precise_rows(noise, dtype, entries):
    model = smooth_model(NOISES[noise]()[:1000])
    exact = log_likelihood(model)
    expected, model = flat_gradient(exact, model), model.to("cuda").train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with adasap(min_size=0, seed=0, num_probes=100):
        value = mll(model(*model.train_inputs), model.train_targets)
        found = flat_gradient(value, model).cpu()
    assert [own for (kind, own), count in entries.items() if kind == "gradient" and count] == [dtype]
    assert (
        abs(value.item() - exact.item()) < 0.005 and (found - expected).norm() < 0.01 + 0.03 * expected.norm()
    )
