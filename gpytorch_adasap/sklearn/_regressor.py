"""The estimator. It checks and scales the data, and picks who fits and who predicts."""

import warnings
from typing import Any

import numpy as np
from numpy import ndarray
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor as Stock
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from ..context._options import Options
from ..context._scope import nested_scope
from ..support._checks import Unsupported, check_integer
from ._large import LargeRegressor
from ._model import Model, best_start

_FITTED_FROM = 512  # Rows. With fewer, scikit-learn's own optimiser is about as quick, and compiles nothing.
_RANGE = np.array([1e-5, 1e5])  # Of the default kernel's hyperparameters, over their starting values.


def _scales(table: ndarray) -> ndarray:
    """Each column's standard deviation, or 1 if it is constant."""
    spread = table.std(0)
    return np.where(spread > 10 * np.finfo(float).eps * np.abs(table).max(0), spread, 1.0)


def _default_kernel(x: ndarray, y: ndarray) -> Any:
    """In the data's own units."""
    variance, lengths = float(np.mean(_scales(y) ** 2)), _scales(x) * x.shape[1] ** 0.5
    smooth = Matern(lengths if len(lengths) > 1 else lengths[0], lengths[:, None] * _RANGE, nu=2.5)
    noise = WhiteKernel(variance / 10, (1e-7 * variance, 10 * variance))
    return ConstantKernel(variance, tuple(variance * _RANGE)) * smooth + noise


def _squeezed(table: ndarray, axis: int) -> ndarray:
    """scikit-learn has no axis for a single target."""
    return table.squeeze(axis) if table.shape[axis] == 1 else table


class GaussianProcessRegressor(Stock):
    """scikit-learn's `GaussianProcessRegressor` for any number of rows, with the same arguments and kernels.

    With no `kernel`, it centres the targets, and fits a Matérn-5/2 kernel with a lengthscale for each column,
    a scale and white noise. An enclosing `adasap` context gives it options. Below that context's `min_size`,
    predictions come from a Cholesky factor. From there on, standard deviations and log likelihoods are
    estimates, and there is no `L_`.
    """

    def fit(self, X: Any, y: Any) -> "GaussianProcessRegressor":
        """Tune the kernel, and solve for the mean."""
        self._validate_params()
        is_vector = self.kernel is None or self.kernel.requires_vector_input
        kinds = {"dtype": np.float64} if is_vector else {"dtype": None, "ensure_2d": False}
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **kinds)
        columns = np.asarray(y, np.float64).reshape(len(y), -1)
        if self.n_targets is not None and columns.shape[1] != self.n_targets:
            raise ValueError(f"y has {columns.shape[1]} targets, but n_targets is {self.n_targets}.")
        alpha = np.asarray(self.alpha, np.float64)
        if alpha.ndim > 1 or alpha.size not in (1, len(y)):
            raise ValueError(f"alpha must be a scalar or have {len(y)} entries, got shape {alpha.shape}.")
        shift = columns.mean(0) * (self.normalize_y or self.kernel is None)
        scale = _scales(columns) if self.normalize_y else np.ones_like(shift)
        columns, alpha = (columns - shift) / scale, np.broadcast_to(alpha, len(y)).copy()
        X = X.copy() if self.copy_X_train else X
        kernel = _default_kernel(X, columns) if self.kernel is None else clone(self.kernel)
        self._engine, self.kernel_ = self._fitted(kernel, X, columns, alpha)
        self.X_train_, self.y_train_ = X, columns.reshape(y.shape)
        self._y_train_mean, self._y_train_std, self._row_noise = shift, scale, alpha
        return self

    def _fitted(self, kernel: Any, x: ndarray, y: ndarray, alpha: ndarray) -> tuple[Any, Any]:
        """What will predict, and the tuned kernel."""
        kernel(x[:1])  # scikit-learn's own checks of its arguments.
        min_size, model = nested_scope(Options()).options.min_size, None
        is_large, is_tuned = len(x) >= min_size, self.optimizer is not None and kernel.n_dims > 0
        try:
            if is_large or (len(x) >= _FITTED_FROM and is_tuned and not callable(self.optimizer)):
                model = Model(kernel, x, y, alpha) if x.ndim == 2 and x.dtype.kind in "biuf" else None
            if is_large and model is None:
                raise Unsupported("its inputs are not vectors")
        except Unsupported as reason:
            if is_large:
                raise ValueError(
                    f"This kernel is not served at {len(x):,} rows, because {reason}. Or fit inside "
                    f"`adasap(min_size={len(x) + 1})`, for scikit-learn's own dense method."
                ) from None
        if model is None:
            return (engine := self._by_cholesky(kernel, x, y, alpha, self.optimizer)), engine.kernel_
        known = None
        if is_tuned:
            model, kernel, known = self._tuned(model, kernel, (x, y, alpha))
        if not is_large:
            return (engine := self._by_cholesky(kernel, x, y, alpha, None)), engine.kernel_
        large = LargeRegressor(kernel, x, y, alpha, model)
        large.solve()
        if known is not None:
            large.log_marginal_likelihood_value_ = known
        return large, kernel

    def _by_cholesky(self, kernel: Any, x: ndarray, y: ndarray, alpha: ndarray, optimizer: Any) -> Any:
        restarts = {"n_restarts_optimizer": self.n_restarts_optimizer, "random_state": self.random_state}
        engine = Stock(kernel, alpha=alpha, optimizer=optimizer, copy_X_train=False, **restarts)
        with warnings.catch_warnings():
            if self.kernel is None:  # An input that does not matter ends at a bound that we chose.
                warnings.filterwarnings("ignore", "The optimal value found")
            return engine.fit(x, y)

    def _tuned(
        self, model: Model, kernel: Any, data: tuple[ndarray, ndarray, ndarray]
    ) -> tuple[Model, Any, float]:
        """With the log likelihood there."""
        starts, rng = [kernel], check_random_state(self.random_state)
        if self.n_restarts_optimizer and not np.isfinite(kernel.bounds).all():
            raise ValueError("n_restarts_optimizer needs finite bounds on every hyperparameter.")
        starts += [
            kernel.clone_with_theta(rng.uniform(*kernel.bounds.T)) for _ in range(self.n_restarts_optimizer)
        ]
        if callable(self.optimizer):
            scorer = LargeRegressor(kernel, *data)

            def loss(theta: ndarray, eval_gradient: bool = True) -> Any:
                found = scorer.log_marginal_likelihood(theta, eval_gradient)
                return (-found[0], -found[1]) if eval_gradient else -found

            results = (self.optimizer(loss, own.theta, bounds=kernel.bounds) for own in starts)
            theta, least = min(results, key=lambda result: result[1])
            kernel = kernel.clone_with_theta(theta)
            return Model(kernel, *data), kernel, -least
        if len(starts) > 1:
            model = Model(kernel.clone_with_theta(best_start(starts, *data)), *data)
        report = model.tune()
        kernel = kernel.clone_with_theta(model.theta)
        if self.kernel is not None:
            kernel._check_bounds_params()
        return model, kernel, report.log_likelihood * data[1].size

    def _checked(self, X: Any) -> Any:
        if self.kernel_.requires_vector_input:
            return validate_data(self, X, dtype=np.float64, reset=False)
        return validate_data(self, X, dtype=None, ensure_2d=False, reset=False)

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean, and with it the standard deviation or the covariance if one is asked for."""
        if "_engine" not in vars(self) or (return_std and return_cov):
            return super().predict(X, return_std, return_cov)  # The prior, or an error.
        X, scale = self._checked(X), self._y_train_std
        if isinstance(self._engine, LargeRegressor):
            mean, spread = self._engine.predict(X, return_std, return_cov)
        elif return_std or return_cov:
            mean, spread = self._engine.predict(X, return_std, return_cov)
            spread = spread[..., 0] if len(scale) > 1 else spread
        else:
            mean, spread = self._engine.predict(X), None
        mean = _squeezed(mean.reshape(len(X), -1) * scale + self._y_train_mean, 1)
        if spread is None:
            return mean
        return mean, _squeezed(spread[..., None] * (scale if return_std else scale**2), -1)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> ndarray:
        """Joint draws from the posterior, with the draws along the last axis."""
        if not isinstance(vars(self).get("_engine"), LargeRegressor):
            return super().sample_y(X, n_samples, random_state)
        seed = int(check_random_state(random_state).randint(2**31 - 1))
        draws = self._engine.sample(self._checked(X), check_integer("n_samples", n_samples, 1), seed)
        return _squeezed(draws * self._y_train_std[:, None] + self._y_train_mean[:, None], 1)

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """At `theta`, or at the fitted kernel. That kernel is never changed, whatever `clone_kernel` is."""
        if theta is None:
            return super().log_marginal_likelihood(None, eval_gradient)
        return self._fitted_engine.log_marginal_likelihood(np.asarray(theta), eval_gradient)

    @property
    def _fitted_engine(self) -> Any:
        if "_engine" not in vars(self):
            raise NotFittedError("This GaussianProcessRegressor is not fitted yet. Call `fit` first.")
        return self._engine

    @property
    def log_marginal_likelihood_value_(self) -> float:
        return self._fitted_engine.log_marginal_likelihood_value_

    @property
    def alpha_(self) -> ndarray:
        engine = self._fitted_engine
        weights = engine.solve() if isinstance(engine, LargeRegressor) else engine.alpha_
        return weights.reshape(self.y_train_.shape)

    @property
    def L_(self) -> ndarray:
        if isinstance(self._fitted_engine, LargeRegressor):
            raise AttributeError("L_ does not exist from min_size rows on, since no Cholesky factor is made.")
        return self._engine.L_

    def __getstate__(self) -> dict[str, Any]:
        """Our solves travel as a posterior file's bytes, so that every later release can read them."""
        state = dict(super().__getstate__())
        if isinstance(engine := state.get("_engine"), LargeRegressor):
            known = vars(engine).get("log_marginal_likelihood_value_")
            state["_engine"] = {"posterior": engine.saved(), "log_likelihood": known}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(saved := vars(self).get("_engine"), dict):
            targets = self.y_train_.reshape(len(self.y_train_), -1)
            self._engine = engine = LargeRegressor(self.kernel_, self.X_train_, targets, self._row_noise)
            engine.load(saved["posterior"])
            if saved["log_likelihood"] is not None:
                engine.log_marginal_likelihood_value_ = saved["log_likelihood"]


GaussianProcessRegressor.__module__ = __name__.rpartition(".")[0]  # Pickles name only the public path.
