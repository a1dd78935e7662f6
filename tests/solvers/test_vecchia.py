"""Vecchia's factor and solver, on uneven data."""

import numpy as np
import pytest
import torch
from geometries import GEOMETRIES, points
from gpytorch import kernels
from linear_operator.utils.warnings import PerformanceWarning
from reference import data, matern, noisy, rbf, relative, residuals

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.backends._kdtree import KdTree
from gpytorch_adasap.backends.cpu.sparse._nearest import RankedPoints
from gpytorch_adasap.solvers import Vecchia


def operator_of(kernel, x, noise, **options):
    return AdasapLinearOperator.from_kernel(kernel.double(), x, noise, **({"solver": Vecchia()} | options))


@pytest.mark.parametrize("geometry", GEOMETRIES)
@torch.no_grad()
def test_uneven_data_takes_few_passes(geometry):
    x, noise = points(geometry, 2000), 10 ** (-3 + 2 * torch.rand(2000).double())
    kernel, rhs = matern(1.5, 0.1), torch.stack([x.sum(1).sin(), torch.randn(2000).double()], dim=1)
    # The reference's distances keep their digits only near the origin.
    x = x.clamp(-30, 30)
    operator = operator_of(kernel, x, noise, tolerance=1e-4)
    assert residuals(noisy(kernel, x, noise), operator.solve(rhs), rhs).max() < 1.05e-4
    assert operator.reports[0].solver == "Vecchia" and operator.reports[0].passes < 25


@pytest.mark.parametrize("noise", [1e-4, 1.0])
@torch.no_grad()
def test_the_factor_whitens_the_matrix_and_knows_its_determinant(noise):
    kernel, x = matern(1.5, 0.5) + kernels.LinearKernel(), points("clusters", 900)
    noise = noise * (1 + torch.rand(900).double())
    (system,) = operator_of(kernel, x, noise)._systems()[1]
    factor = system.route.solver.factorise(None, np.random.default_rng(0))
    identity, cpu = system.matrix.placement.scatter(torch.eye(900).double()), torch.device("cpu")
    whitening = factor.whiten(identity).collect(cpu)
    assert factor.shape[0] < 900 and relative(factor.transposed(identity).collect(cpu), whitening.T) < 1e-9
    assert -2 * torch.linalg.slogdet(whitening).logabsdet == pytest.approx(factor.logdet, abs=1e-5)
    spectrum = torch.linalg.eigvalsh(whitening @ noisy(kernel, x, noise) @ whitening.T)
    assert spectrum[-1] / spectrum[0] < 30 and spectrum.log().square().mean() < 0.1


@torch.no_grad()
def test_coarse_split_products_are_refined_to_a_tight_tolerance(monkeypatch):
    monkeypatch.setattr("gpytorch_adasap.matrix._shards.Shards.dense_speed", 0.01)
    kernel, (x, y) = matern(0.5), data(1500, 3)
    operator = operator_of(kernel, x, 0.01, tolerance=1e-10)
    weights, (report,) = operator.solve(y), operator.reports
    entries = torch.exp(
        -torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist") / kernel.base_kernel.lengthscale
    )
    assert relative(kernel.outputscale * entries @ weights + 0.01 * weights, y) < 1.1e-10
    assert report.backend == "split" and report.passes < 60


@pytest.mark.parametrize("size", [1, 2, 9, 70])
@torch.no_grad()
def test_fewer_rows_than_neighbours_and_no_noise(size):
    kernel, (x, y) = matern(0.5), data(size, 2)
    operator = operator_of(kernel, x, 0.0)
    assert relative(noisy(kernel, x, 0.0) @ operator.solve(y), y) < 1e-3 and operator.reports[0].passes <= 4


@torch.no_grad()
def test_a_slow_solve_gets_more_neighbours_unless_they_were_named(monkeypatch):
    kernel, (x, y), passes = rbf(0.25), data(2500, 3, noise=0.03), []
    for solver in (Vecchia(), Vecchia(neighbours=28)):
        operator = operator_of(kernel, x, 1e-3, solver=solver, tolerance=1e-5, max_passes=1000)
        assert relative(noisy(kernel, x, 1e-3) @ operator.solve(y), y) < 1.05e-5
        passes.append(operator.reports[0].passes)
    assert passes[0] < 0.8 * passes[1]


@torch.no_grad()
def test_many_inputs_take_dense_products_and_other_kernels_take_adasap():
    x, y = data(600, 6)
    operator = operator_of(matern(), x, 0.1)
    assert relative(noisy(matern(), x, 0.1) @ operator.solve(y), y) < 1.05e-3
    assert (operator.reports[0].solver, operator.reports[0].backend) == ("Vecchia", "numba")
    kernel = kernels.PiecewisePolynomialKernel()
    operator = operator_of(kernel, x, 0.1)
    with pytest.warns(PerformanceWarning, match="fast-path kernel"):
        assert relative(noisy(kernel, x, 0.1) @ operator.solve(y), y) < 1.05e-3
    assert operator.reports[0].solver == "Adasap"


@pytest.mark.parametrize(("neighbours", "error"), [(0, ValueError), (2.5, TypeError), (True, TypeError)])
def test_bad_neighbours(neighbours, error):
    with pytest.raises(error, match="neighbours"):
        Vecchia(neighbours=neighbours)


@pytest.mark.parametrize("geometry", ["line", "lattice", "clusters", "repeats"])
def test_the_search_finds_the_nearest_earlier_rows(geometry):
    x = points(geometry, 700).numpy()
    x, ranks = x[KdTree.build(x).order], np.random.default_rng(0).permutation(700)
    found = RankedPoints(x, ranks).nearest(x, 10, ranks)
    distances = np.where(ranks[None] < ranks[:, None], np.linalg.norm(x[:, None] - x, axis=2), np.inf)
    ours = np.where(found < 0, np.inf, np.take_along_axis(distances, found.clip(min=0), 1))
    assert np.allclose(np.sort(ours), np.sort(distances)[:, :10]) and (ours[:, :1] >= ours).all()
