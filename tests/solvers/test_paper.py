import pytest
import torch
from paper_algorithm import dense_adasap
from reference import data, dense, rbf, relative

from gpytorch_adasap import AdasapLinearOperator, ConvergenceWarning
from gpytorch_adasap.policy import _precision
from gpytorch_adasap.solvers import Adasap
from gpytorch_adasap.solvers._adasap import _projections


@pytest.mark.parametrize("noise", [0.002, 0.2], ids=["with momentum", "without"])
@torch.no_grad()
def test_the_papers_settings_take_the_papers_steps(noise, monkeypatch):
    """Given the same blocks and sketches. Power iterations start elsewhere, so both run until they settle."""
    blocks, normals = [], []
    approximate, gaussian = _projections.Projections._approximate, _projections.gaussian
    monkeypatch.setattr(
        _projections, "gaussian", lambda *given: normals.append(gaussian(*given)) or normals[-1]
    )
    monkeypatch.setattr(
        _projections.Projections,
        "_approximate",
        lambda self, rows, job: blocks.append(torch.from_numpy(rows)) or approximate(self, rows, job),
    )
    monkeypatch.setitem(_precision._FLOAT32_NOISE, "checked products", 1e9)
    monkeypatch.setattr("paper_algorithm.POWER_ITERATIONS", 600)
    monkeypatch.setattr("gpytorch_adasap.solvers._nystrom._POWER_ITERATIONS", 600)
    kernel, (x, y) = rbf().double(), data(800, 5)
    solver = Adasap.paper(block_size=40, rank=15)
    with pytest.warns(ConvergenceWarning):
        found = AdasapLinearOperator.from_kernel(kernel, x, noise, solver=solver, max_passes=2).solve(y)
    matrix, steps = dense(kernel, x), zip(blocks, normals[::2], normals[1::2], strict=True)
    expected = dense_adasap(lambda rows: matrix[rows], y[:, None], noise, steps)[:, 0]
    assert len(blocks) == 40 and relative(found, expected) < 1e-4
