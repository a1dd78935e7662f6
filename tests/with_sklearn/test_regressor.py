"""scikit-learn's own regressor, which uses a float64 Cholesky factor, is the reference."""

import pickle
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn import exceptions
from sklearn.gaussian_process import GaussianProcessRegressor as Stock
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    ExpSineSquared,
    Matern,
    PairwiseKernel,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpytorch_adasap import adasap
from gpytorch_adasap.sklearn import GaussianProcessRegressor


def assert_close(found, expected, **bounds):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(found, expected, **bounds)


def table(rows, columns=3, targets=()):
    rng = np.random.default_rng(rows)
    x = rng.random((rows, columns))
    y = np.sin(5 * x).sum(1) + 0.1 * rng.standard_normal((*targets, rows))
    return x, y.T * np.arange(1, 1 + np.prod(targets)) + 2


KERNELS = {
    "usual": (C(2.0) * RBF([0.3, 0.4, 0.5]) + WhiteKernel(0.02), 3),
    "scale last": (WhiteKernel(0.02) + Matern(0.7, nu=0.5) * C(2.0) + C(3.0), 3),
    "noise in a product": (
        C(2.0) * (Matern(0.6) + WhiteKernel(0.02)) * (DotProduct(0.7) + WhiteKernel(0.1)),
        3,
    ),
    "fixed": (C(2.0, "fixed") * Matern(0.4, nu=np.inf) + C(0.5) * WhiteKernel(0.04, "fixed"), 3),
    "powers": (DotProduct(1.5) ** 2 + (RationalQuadratic(0.5, 2.0) + WhiteKernel(0.01)) ** 2, 3),
    "seasons": (ExpSineSquared(0.8, 0.3) * Matern(2.0, nu=2.5) + RBF(0.5) + WhiteKernel(0.02), 1),
}


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_agrees_with_scikit_learn(name):
    kernel, columns = KERNELS[name]
    (x, y), points = table(500, columns, (2,)), table(7, columns)[0]
    options = {"alpha": np.linspace(0.001, 0.02, 500), "optimizer": None, "normalize_y": True}
    stock, theta = Stock(kernel, **options).fit(x, y), kernel.theta + 0.1
    with adasap(min_size=0, tolerance=1e-8, num_probes=500) as run:  # A probe a row is exact.
        ours = GaussianProcessRegressor(kernel, **options).fit(x, y)
        for asked in ({"return_std": True}, {"return_cov": True}):
            for found, expected in zip(
                ours.predict(points, **asked), stock.predict(points, **asked), strict=True
            ):
                assert_close(found, expected, atol=1e-5)
        value, slope = ours.log_marginal_likelihood(theta, eval_gradient=True)
        assert ours.log_marginal_likelihood() == pytest.approx(stock.log_marginal_likelihood(), abs=2)
        assert_close(ours.alpha_, stock.alpha_, atol=1e-4)
    expected = stock.log_marginal_likelihood(theta, eval_gradient=True)
    assert run.reports and value == pytest.approx(expected[0], abs=2) and ours.kernel_ == kernel
    assert_close(slope, expected[1], rtol=0.05, atol=0.02 * abs(expected[1]).max())


@pytest.mark.filterwarnings("ignore:The optimal value found")
@pytest.mark.parametrize("options", [{}, {"min_size": 0}])
@pytest.mark.parametrize("restarts", [0, 1])
def test_a_fit_keeps_to_bounds_and_reaches_the_optimum(options, restarts):
    kernel = C(1.0, "fixed") * RBF([1, 1, 1], [(0.1, 9), (0.7, 9), (0.1, 9)]) + WhiteKernel(0.3) + C(1.0)
    x, y = table(600)
    with adasap(**options) as run:
        ours = GaussianProcessRegressor(kernel, n_restarts_optimizer=restarts, random_state=0).fit(x, y)
    stock = Stock(kernel).fit(x, y)
    reached = stock.log_marginal_likelihood(ours.kernel_.theta)
    assert len(run.fit_reports) == (3 if restarts else 1) and reached > stock.log_marginal_likelihood() - 1
    assert ours.log_marginal_likelihood_value_ == pytest.approx(reached, abs=3)
    smooth = ours.kernel_.k1.k1
    assert smooth.k1.constant_value == 1 and smooth.k2.length_scale[1] == pytest.approx(0.7)
    assert kernel.k1.k2.noise_level == 0.3


def test_an_optimiser_of_ones_own():
    def downhill(loss, theta, bounds):
        theta = theta - 0.3 * np.sign(loss(theta)[1])
        return theta, loss(theta, eval_gradient=False)

    kernel, (x, y) = RBF(2.0) + WhiteKernel(3.0), table(400)
    with adasap(min_size=0):
        ours = GaussianProcessRegressor(kernel, optimizer=downhill).fit(x, y)
    assert np.allclose(ours.kernel_.theta, Stock(kernel, optimizer=downhill).fit(x, y).kernel_.theta)


@pytest.mark.slow
def test_the_whole_job_at_the_defaults(tmp_path):
    (x, y), (points, _) = table(7600), table(200)
    frame, points = (
        pd.DataFrame((own * [1e5, 1e3, 99]).astype(int), columns=list("abc")) for own in (x, points)
    )
    with adasap() as run:
        ours = GaussianProcessRegressor().fit(frame, pd.Series(1e4 + 30 * y))
    mean, std = ours.predict(points, return_std=True)
    assert run.fit_reports[0].converged and ours.kernel_.k2.noise_level == pytest.approx(9, rel=0.1)
    stock = Stock(ours.kernel_, optimizer=None).fit(frame, ours.y_train_)
    expected, spread = stock.predict(points, return_std=True)
    latent = np.sqrt(spread**2 - ours.kernel_.k2.noise_level)
    assert np.median(abs(mean - np.mean(1e4 + 30 * y) - expected) / latent) < 0.05
    assert np.allclose(std, spread, rtol=0.01)
    assert ours.log_marginal_likelihood() == pytest.approx(stock.log_marginal_likelihood(), abs=0.003 * 7600)
    joblib.dump(ours, tmp_path / "file")
    with adasap() as run:
        again = joblib.load(tmp_path / "file", mmap_mode="r")
        assert np.allclose(again.predict(points, return_std=True), (mean, std), rtol=1e-9)
        assert again.log_marginal_likelihood() == ours.log_marginal_likelihood()
    assert not run.reports and not run.likelihood_reports
    with pytest.raises(AttributeError, match="no Cholesky factor"):
        _ = ours.L_
    assert b"gpytorch_adasap.sklearn._" not in pickle.dumps(ours)


@pytest.mark.parametrize("targets", [(), (2,)])
def test_samples_have_the_posterior_moments_and_follow_their_seed(targets):
    (x, y), points = table(300, 3, targets), table(4)[0] + 0.3
    with adasap(min_size=0):
        ours = GaussianProcessRegressor(KERNELS["usual"][0], optimizer=None, normalize_y=True).fit(x, y)
    draws, (mean, std) = ours.sample_y(points, 2000, 1), ours.predict(points, return_std=True)
    assert draws.shape == (4, *targets, 2000) and np.allclose(draws.std(-1), std, rtol=0.12)
    assert (abs(draws.mean(-1) - mean) < 0.15 * std).all()
    if targets:
        assert abs(np.corrcoef(draws[0])[0, 1]) < 0.1
    first, same, other = (ours.sample_y(points, random_state=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, same) and not np.allclose(first, other)


def test_few_rows_get_scikit_learns_own_answer():
    kernel, (x, y) = Matern(nu=1.2) + WhiteKernel(), table(40, 2, (2,))
    ours, stock = (kind(kernel, normalize_y=True).fit(x, y) for kind in (GaussianProcessRegressor, Stock))
    assert np.allclose(ours.kernel_.theta, stock.kernel_.theta) and np.allclose(ours.L_, stock.L_)
    assert np.allclose(ours.predict(x, return_cov=True)[1], stock.predict(x, return_cov=True)[1])
    assert np.allclose(ours.sample_y(x[:3], 2), stock.sample_y(x[:3], 2))


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (Matern(nu=1.2), "nu=1.2"),
        (PairwiseKernel(), "PairwiseKernel has no counterpart"),
        (RBF() ** 0.5, "exponent 0.5"),
        (ExpSineSquared(), "one column"),
        (WhiteKernel(), "white noise alone"),
        (RBF([1, 2]), "number of dimensions"),
    ],
)
def test_what_is_not_served_gets_a_clear_error(kernel, cause):
    with pytest.raises(ValueError, match=cause):
        GaussianProcessRegressor(kernel).fit(*table(7500))


def test_pipelines_and_searches():
    pipeline = make_pipeline(StandardScaler(), GaussianProcessRegressor(optimizer=None, alpha=0.01))
    search = GridSearchCV(pipeline, {"gaussianprocessregressor__kernel": [RBF(0.01), RBF(1.0)]}, cv=2)
    with adasap(min_size=0) as run:
        search.fit(*table(600))
    assert len(run.reports) == 5 and search.best_index_ == 1 and search.best_score_ > 0.95


@pytest.mark.parametrize("options", [{}, pytest.param({"min_size": 0}, marks=pytest.mark.slow)])
def test_check_estimator(options):
    with adasap(**options) as run, warnings.catch_warnings():
        # The checks' data is random, or has no noise at all.
        warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
        warnings.filterwarnings("ignore", "The fit stopped short")
        results = check_estimator(GaussianProcessRegressor(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40 and bool(run.reports) == bool(options)


def test_a_pickle_of_version_0_2_7_still_serves():
    """It was fitted under `min_size=0`, with the sum of all `KERNELS`' kinds, to `table(200, 1, (2,))`."""
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read the arrays of NumPy 2")
    (x, y), points = table(200, 1, (2,)), table(9, 1)[0]
    with adasap() as run:
        ours = pickle.loads(Path(__file__).with_name("regressor_0_2_7.pickle").read_bytes())
        found = ours.predict(points, return_std=True)
    stock = Stock(ours.kernel_, optimizer=None, normalize_y=True).fit(x, y)
    assert np.allclose(found, stock.predict(points, return_std=True), atol=1e-3) and not run.reports
