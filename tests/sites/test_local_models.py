"""The parts of a local model, each against dense algebra."""

from functools import partial

import numpy as np
import pytest
import torch
from reference import Model, matern, rbf, relative
from rooms import set_room

from gpytorch_adasap import adasap
from gpytorch_adasap.backends._torch import TorchBackend
from gpytorch_adasap.sites import _local_models, _survey
from gpytorch_adasap.sites._levels import Places
from gpytorch_adasap.sites._local_models import Neighbourhoods
from gpytorch_adasap.sites._tree import SiteTree


def tree_of(x, kernel=None):
    model = Model(x, x[:, 0].sin(), kernel, noise=0.5)
    with adasap(min_size=0, tolerance=0.5):
        model(x[:1])
    matrix = model.prediction_strategy.posterior.parts[0].system.matrix
    return SiteTree(matrix, Places.of(matrix), 200)


@pytest.mark.parametrize("seed", range(4))
@torch.no_grad()
def test_the_search_finds_the_least_remote_sites_in_order(seed):
    x = torch.from_numpy(np.random.default_rng(seed).normal(size=(3000 + seed, 2 * seed + 1)))
    tree = tree_of([x, (4 * x).round(), x**5, x[:1500].repeat(2, 1)][seed])  # Ties, outliers and repeats.
    points = torch.cat([tree.matrix.points[:10], torch.randn(10, x.shape[1]).double()])
    distances = (points[:, None] - tree.matrix.points[tree.sites.rows]).norm(dim=2)
    remoteness = (distances / tree.sites.outer_sizes**0.3).where(tree.sites.precisions > 0, torch.inf)
    sites, is_new = tree.nearest(points, 200)
    assert is_new.all() and torch.allclose(remoteness.gather(1, sites), remoteness.sort().values[:, :200])
    for most in (8, 1000, 10_000):
        assert torch.isclose(tree.level(most)[1].sum(), tree.matrix.precisions().sum())


@torch.no_grad()
def test_compiled_local_solves_equal_those_in_torch():
    tree = tree_of(torch.rand(1500, 3).double(), matern(1.5) + rbf(0.1))
    matrix, near = tree.matrix, Neighbourhoods(tree, tree.matrix.points[:7] + 0.1, 100, None)
    given = near._sites[:, :99], near.shares(100)[:, :99] * near.precisions[:, :99], near._cross[:, :99]
    backends = (
        matrix.backend_on(torch.device("cpu")),
        TorchBackend(matrix.function.evaluate, matrix.coefficients),
    )
    assert (given[1] == 0).any()
    for found, expected in zip(*(backend.local_solves(*given) for backend in backends), strict=True):
        assert relative(found, expected) < 1e-9


@torch.no_grad()
def test_only_the_systems_that_fail_get_more_jitter(monkeypatch):
    tree = tree_of(torch.rand(1500, 2).double(), rbf(0.5))
    near, given = Neighbourhoods(tree, tree.matrix.points[:2] + 0.01, 128, None), torch.ones(2, 129).double()
    given[1] = 1e30
    monkeypatch.setattr(_local_models, "_JITTERS", (0.0, 1e-9))
    found = near.fit(128, precisions=given).variances
    monkeypatch.setattr(_local_models, "_JITTERS", (0.0,))
    assert found[0] == near.fit(128, precisions=torch.ones_like(given)).variances[0] and 0 < found[1] < 1e-8
    with pytest.raises(RuntimeError, match="not positive definite"):
        near.fit(128, precisions=given)


@pytest.mark.parametrize("share", [0, 1], ids=["made", "kept"])
def test_the_survey_gives_the_error_that_its_rows_explain(share, monkeypatch):
    """Two of the points are rows that are left out, and the first of those is in the sample."""
    set_room(monkeypatch, "survey entries", share << 30)
    tree = tree_of(torch.rand(1500, 5).double(), matern(1.5, 0.5))
    matrix, (picks, precisions) = tree.matrix, _survey._sample(tree.places, 200)
    sample, others = tree.places.rows[picks], np.delete(tree.places.rows, picks)
    left_out = torch.tensor([sample[7], others[0], -1])
    rows, weights = torch.randint(1500, (3, 8)), torch.rand(3, 8).double().requires_grad_()
    spans, totals = torch.randint(201, (3, 8, 2)).sort().values, 1 + torch.rand(3, 8).double()
    points = (matrix.points[left_out] + 0.1 * (left_out < 0)[:, None]).requires_grad_()

    def dense(index):
        kept = sample != int(left_out[index])
        sites, kernel = matrix.points[sample[kept]], partial(matrix.function.evaluate, matrix.coefficients)
        missed = kernel(points, sites)[index] - weights[index] @ kernel(matrix.points[rows[index]], sites)
        is_within = (spans[index, :, :1] <= torch.arange(200)) & (torch.arange(200) < spans[index, :, 1:])
        missed = missed - (weights[index] / totals[index]) @ is_within[:, kept].double()
        return missed @ torch.linalg.solve(
            kernel(sites, sites) + torch.tensor(1 / precisions[kept]).diag(), missed
        )

    predictions, expected = (
        _survey.Predictions(rows, weights, totals, spans),
        torch.stack([*map(dense, range(3))]),
    )
    found = tree.survey.explained(points, predictions, left_out)
    plain = tree.survey.explained(points.detach(), predictions._replace(weights=weights.detach()), left_out)
    assert (tree.survey._kept is not None) == share and np.isclose(precisions.sum(), 3000)
    assert relative(found, expected) < 1e-5 and relative(plain, found) < 1e-12
    for pair in zip(
        *(torch.autograd.grad(own.sum(), (points, weights)) for own in (found, expected)), strict=True
    ):
        assert relative(*pair) < 1e-5


@pytest.mark.parametrize("repeats", [1, 2])
@torch.no_grad()
def test_the_survey_follows_what_a_model_misses_and_not_what_it_has_used(repeats):
    """With noisy rows, a second reading of those in use would explain much of any model's error."""
    torch.manual_seed(0)
    tree = tree_of(torch.rand(1100, 4).double().repeat(repeats, 1), matern(2.5, 1.0))
    matrix, points = tree.matrix, tree.matrix.points[:20] + 0.05
    kernel = partial(matrix.function.evaluate, matrix.coefficients)
    cross, noisy = kernel(matrix.points, points), kernel(matrix.points, matrix.points)
    explained = cross.T @ torch.linalg.solve(noisy + matrix.noise.variances.diag(), cross)
    exact = (kernel(points, points) - explained).diagonal()
    few, most = (Neighbourhoods(tree, points, size, None).features() for size in (128, 1024))
    assert 1 / 3 < (few[:, 3] / (few[:, 0] - exact.log())).median() < 3
    assert (most[:, 0] - exact.log()).abs().max() < 0.02 and most[:, 3].max() < 0.02


def test_running_sums_are_the_same_by_a_product(monkeypatch):
    steps = torch.randn(3, 9).double()
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert torch.allclose(_survey._running_sums(steps), steps.cumsum(1))
