import warnings

import numpy as np
import pytest
import torch
from reference import data, matern, noisy, rbf, relative, residuals

from gpytorch_adasap import AdasapLinearOperator, ConvergenceWarning, adasap
from gpytorch_adasap.solvers import PCG, SDD, Adasap, Vecchia
from gpytorch_adasap.solvers._recurrence import UpdateRule


def solved(kernel, x, noise, rhs, initial_guess=None, **options):
    operator = AdasapLinearOperator.from_kernel(kernel, x, noise, **options)
    with torch.no_grad():
        return operator.solve(rhs, initial_guess=initial_guess), operator.reports[-1]


def assert_true_report(kernel, x, noise, rhs, weights, report, tolerance=1e-3):
    worst = residuals(noisy(kernel, x, noise), weights, rhs).max().item()
    assert report.converged and worst <= tolerance * 1.02
    assert report.residual == pytest.approx(worst, rel=0.2, abs=1e-11)


SOLVERS = {
    "default": Adasap(),
    "paper": Adasap.paper(block_size=100, rank=30),
    "sap": Adasap.paper(block_size=100, preconditioner="exact", acceleration="none"),
    "identity": Adasap.paper(block_size=20, preconditioner="identity"),
    "averaged": Adasap(tail_average=True),
    "momentum": Adasap(acceleration="nesterov", mu=0.03),
    "large blocks": Adasap(preconditioner="nystrom", rank=20),
    "no pivots": Adasap(num_pivots=0),
    "sdd": SDD(step_size=1.0, block_size=30),
    "pcg": PCG(rank=40),
    "cg": PCG(rank=0),
    "vecchia": Vecchia(),
    "few neighbours": Vecchia(neighbours=3),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_reaches_the_tolerance(name):
    kernel, (x, y), noise = matern(lengthscale=0.2), data(500), 0.3 + torch.rand(500).double()
    rhs = torch.stack([y, 1e-6 * torch.randn_like(y)], dim=1)
    assert_true_report(kernel, x, noise, rhs, *solved(kernel, x, noise, rhs, solver=SOLVERS[name]))


@pytest.mark.parametrize("seed", range(24))
def test_random_systems(seed):
    rng = np.random.default_rng(seed)
    dtype = (torch.float32, torch.float64)[seed % 2]
    n, d, width = rng.integers(1, [1500, 12, 5])
    lengthscale, tolerance = (
        10 ** rng.uniform(-1.5, 0.5),
        10 ** rng.uniform(-3.5 if seed % 2 == 0 else -8, -2),
    )
    kernel = (rbf(lengthscale) if seed % 3 == 0 else matern(rng.choice([1.5, 2.5]), lengthscale)).to(dtype)
    x = torch.rand(n, d, dtype=dtype) ** 3
    noise = 10 ** rng.uniform(-2, 0) * (1 + 9 * (seed % 4 == 1) * torch.rand(n, dtype=dtype))
    rhs = torch.randn(n, width, dtype=dtype) * 10 ** torch.randint(-8, 8, (width,)).to(dtype)
    weights, report = solved(kernel, x, noise, rhs, tolerance=tolerance)
    assert weights.dtype == dtype
    assert_true_report(kernel, x, noise, rhs, weights, report, tolerance)


@pytest.mark.parametrize(("dims", "lengthscale", "scatter"), [(1, 0.2, 1e-3), (3, 0.5, 1e-3), (6, 0.6, 0.0)])
def test_gets_past_the_float32_floor(dims, lengthscale, scatter):
    kernel, (x, y) = rbf(lengthscale), data(2500, dims, scatter, torch.float32)
    assert_true_report(kernel, x, 1e-6, y, *solved(kernel, x, 1e-6, y))


@pytest.mark.parametrize("n", [2, 20, 150, 700])
def test_small_ill_conditioned_systems(n):
    kernel, (x, y) = rbf(0.5).double(), data(n, 4)
    assert_true_report(kernel, x, 1e-8, y, *solved(kernel, x, 1e-8, y))


def test_solution_that_float32_cannot_hold_says_so():
    x, y = data(800, 1, 1.0, torch.float32)
    with pytest.warns(ConvergenceWarning, match="Use float64"):
        weights, report = solved(rbf(), x, 1e-8, y)
    assert not report.converged
    assert report.residual == pytest.approx(residuals(noisy(rbf(), x, 1e-8), weights, y).item(), rel=0.2)


def test_out_of_passes_returns_the_best_iterate():
    kernel, (x, y) = matern(), data(1500, 5)
    with pytest.warns(ConvergenceWarning, match="Raise max_passes"):
        weights, report = solved(kernel, x, 0.01, y, max_passes=3, tolerance=1e-9)
    assert not report.converged and report.passes == 3 == len(report.history)
    assert report.residual == pytest.approx(residuals(noisy(kernel, x, 0.01), weights, y).item(), rel=0.2)
    assert report.residual == pytest.approx(min(residual for _, residual in report.history), rel=0.2)


def test_divergence_is_reported_and_not_returned():
    x, y = data(500)
    with pytest.warns(ConvergenceWarning, match="diverged"):
        weights, report = solved(rbf(), x, 0.01, y, solver=SDD(step_size=100.0))
    assert not report.converged and residuals(noisy(rbf(), x, 0.01), weights, y) <= 1


def test_singular_system_warns():
    x, y = data(300)
    with pytest.warns(ConvergenceWarning):
        weights, report = solved(matern(), x.repeat(2, 1), 0.0, torch.cat([y, -y]), max_passes=40)
    assert not report.converged and weights.isfinite().all()


def test_warm_starts():
    kernel, (x, y) = matern(), data(1200)
    weights, cold = solved(kernel, x, 0.01, y, tolerance=1e-5)
    assert solved(kernel, x, 0.01, y, weights)[1].passes == 1 < cold.passes
    assert_true_report(kernel, x, 0.01, y, *solved(kernel, x, 0.01, y, 1e6 * torch.randn_like(y)))


def test_seeds():
    kernel, (x, y) = matern(), data()
    state = torch.get_rng_state()
    first, second, other = (solved(kernel, x, 0.1, y, seed=seed)[0] for seed in (1, 1, 2))
    assert torch.equal(first, second) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    results = []
    for seed in (5, 6):  # So a cached solve is the very one that a fresh model would make.
        torch.manual_seed(seed)
        results.append(solved(kernel, x, 0.1, y)[0])
    assert torch.equal(*results)


def test_many_columns_make_one_report():
    kernel, (x, _), rhs = matern(), data(300), torch.randn(300, 290).double()
    rhs[:, 7] = 0
    weights, report = solved(kernel, x, 0.1, rhs)
    assert report.converged and (weights[:, 7] == 0).all()
    assert residuals(noisy(kernel, x, 0.1), weights, rhs).nan_to_num().max() <= 1.02e-3


def test_lazy_momentum_follows_the_papers_update():
    mu, nu, rng = 0.01, 20.0, np.random.default_rng(0)
    beta, gamma = 1 - (mu / nu) ** 0.5, (mu * nu) ** -0.5
    alpha, rule = 1 / (1 + gamma * nu), UpdateRule.nesterov(mu, nu).with_total(1, 1, 0)
    w = v = z = total = 0.0
    state = np.zeros(3)
    for step in rng.normal(size=30):
        w, v = z + step, beta * v + (1 - beta) * z + gamma * step
        z, total = alpha * v + (1 - alpha) * w, total + w
        state = rule.transition @ state + rule.gain * step
    assert [*state, rule.query @ state] == pytest.approx([w, v, total, z])


def test_momentum_speeds_up_the_papers_method_and_averaging_changes_it():
    kernel, (x, y) = matern(1.5, 0.5), data(800, 4)
    variants = [{"acceleration": "none"}, {"mu": 0.03}, {"mu": 0.03, "tail_average": True}]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        results = [
            solved(
                kernel,
                x,
                0.01,
                y,
                solver=Adasap.paper(block_size=100, **variant),
                max_passes=30,
                tolerance=1e-9,
            )
            for variant in variants
        ]
    assert results[1][1].residual < results[0][1].residual / 2
    averaged, report = results[2]
    assert relative(averaged, results[1][0]) > 1e-4
    assert report.residual == pytest.approx(residuals(noisy(kernel, x, 0.01), averaged, y).item(), rel=0.2)


def test_short_lengthscales_skip_tiles_and_stay_true():
    kernel, (x, y) = matern(1.5, 0.01), data(4500, 2, dtype=torch.float32)
    assert_true_report(kernel, x, 0.01, y, *solved(kernel, x, 0.01, y))


def test_repeated_rows_without_noise_get_jittered_blocks():
    kernel, (x, y) = matern(0.5).double(), data(300)
    x, y = x.repeat(2, 1), y.repeat(2)
    assert_true_report(kernel, x, 0.0, y, *solved(kernel, x, 0.0, y))


def test_progress_bar(capsys):
    x, y = data()
    solved(matern(), x, 0.1, y)
    assert capsys.readouterr().err == ""
    solved(matern(), x, 0.1, y, progress=True)
    assert "passes, residual" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "options"),
    [
        *((adasap, {"tolerance": value}) for value in (0, 1, float("nan"), "tight")),
        *((adasap, {"solver": value}) for value in ("pcg", Adasap)),
        *((adasap, {"devices": value}) for value in ([], "cpu", ["nowhere"], ["cuda:99"])),
        *((adasap, {name: -1}) for name in ("max_passes", "min_size", "seed", "num_features", "num_probes")),
        *(
            (adasap, {name: 1.5})
            for name in ("progress", "num_variance_samples", "process_group", "checkpoint")
        ),
        *(
            (Adasap, {name: -1})
            for name in ("blocks", "block_size", "num_pivots", "rank", "acceleration", "mu")
        ),
        (SDD, {"step_size": 0}),
        (PCG, {"rank": 2.5}),
    ],
)
def test_bad_options_are_named(make, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        make(**options)
