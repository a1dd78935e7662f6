import gzip
import pickle
from pathlib import Path

import pytest
import torch
from processes import python
from reference import Model, assert_moments, data, matern, noisy, posterior, relative

from gpytorch_adasap import AdasapLinearOperator, adasap

LOAD = "import torch; torch.manual_seed(0); stored, rhs = torch.load('stored', weights_only=False); "


@torch.no_grad()
def test_a_sum_that_holds_our_operator_is_exact_in_another_process(tmp_path):
    (x, y), root = data(900), torch.randn(900, 2).double()  # Stock code would use loose conjugate gradients.
    total = AdasapLinearOperator.from_kernel(matern().double(), x, 1e-3) + root @ root.T
    torch.save((total, y), tmp_path / "stored")
    python("-c", LOAD + "torch.save(stored.solve(rhs), 'found')", folder=tmp_path)
    expected = torch.linalg.solve(noisy(matern(), x, 1e-3) + root @ root.T, y)
    assert relative(torch.load(tmp_path / "found"), expected) < 1e-5


@torch.no_grad()
def test_a_prediction_samples_from_paths_in_another_process(tmp_path):
    model, test = Model(*data(300)), torch.rand(5, 3).double()
    with adasap(min_size=0):
        torch.save((model(test), None), tmp_path / "stored")
    script = "torch.save(stored.sample(torch.Size([200])), 'found'); "
    script += "print(stored._covar.scope.run.reports[0].purpose)"
    assert python("-c", LOAD + script, folder=tmp_path).split()[-1] == "samples"
    assert_moments(torch.load(tmp_path / "found"), *posterior(model, test))


@torch.no_grad()
def test_predictions_and_operators_that_version_0_2_0_pickled_still_answer():
    """It stored `Model(x, y)(test)` by each route, after its variances had been read, and an operator."""
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 reads no array that NumPy 2 has pickled")
    stored = pickle.loads(gzip.decompress(Path(__file__).with_name("stored_by_0.2.0.pickle.gz").read_bytes()))
    x, y = stored["x"], stored["y"]
    mean, covariance = posterior(Model(x, y), stored["test"])
    for found in (stored["dense"], stored["near-linear"]):
        assert relative(found.mean, mean) < 1e-2 and relative(found.covariance_matrix, covariance) < 1e-2
        assert relative(found[1:].variance, covariance.diagonal()[1:]) < 1e-2
    assert relative(noisy(matern(), x, 0.05) @ stored["operator"].solve(y), y) < 1e-3
