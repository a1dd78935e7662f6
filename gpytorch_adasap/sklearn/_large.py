"""A fitted regressor for many rows. It answers as scikit-learn's own does, from our solves."""

import io
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from numpy import ndarray

from .._saving import load_posterior, save_posterior
from ..context._scope import entered_scope
from ..posterior._sampling import Draw, sample
from ..saving._models import solved_strategy
from ._model import Model, as_tensor


class LargeRegressor:
    """Its results always have an axis for the targets."""

    def __init__(
        self, kernel: Any, x: ndarray, y: ndarray, alpha: ndarray, model: Model | None = None
    ) -> None:
        """A `model` that was fitted to this kernel brings its last solve."""
        self._kernel, self._data = kernel, (x, y, alpha)
        self._model = (model or Model(kernel, x, y, alpha)).eval()

    @cached_property
    def log_marginal_likelihood_value_(self) -> float:
        return self.log_marginal_likelihood(self._kernel.theta, False)

    def log_marginal_likelihood(self, theta: ndarray, eval_gradient: bool) -> Any:
        model = Model(self._kernel.clone_with_theta(theta), *self._data)
        value, gradient = model.log_likelihood(eval_gradient)
        return (value, gradient) if eval_gradient else value

    def solve(self) -> ndarray:
        """The mean's weights."""
        with self._model.context(min_size=0):
            posterior = solved_strategy(self._model, entered_scope(), variances=False).posterior
        return posterior.mean_weights()[0].numpy().copy()

    def _prediction(self, x: ndarray) -> MultivariateNormal:
        with self._model.context(min_size=0):
            return self._model(as_tensor(x))

    @torch.no_grad()
    def predict(self, x: ndarray, return_std: bool, return_cov: bool) -> tuple[ndarray, ndarray | None]:
        """The mean, and the standard deviation or covariance that all targets share."""
        prediction, spread = self._prediction(x), None
        if return_std:
            spread = prediction.lazy_covariance_matrix[0].diagonal().sqrt().numpy()
        elif return_cov:
            spread = prediction.lazy_covariance_matrix[0].to_dense().numpy()
        return prediction.mean.numpy().T, spread

    @torch.no_grad()
    def sample(self, x: ndarray, count: int, seed: int) -> ndarray:
        """Of shape (rows, targets, count), by paths and so with no covariance matrix."""
        prediction = self._prediction(x)
        mean, draw = prediction.mean, Draw(count * len(prediction.mean), (seed,), fixed=False)
        draws = sample(prediction.lazy_covariance_matrix[0], draw).reshape(count, *mean.shape)
        return np.ascontiguousarray((mean + draws).numpy().T)

    def saved(self) -> bytes:
        with self._model.context():
            save_posterior(self._model, file := io.BytesIO())
        return file.getvalue()

    def load(self, saved: bytes) -> None:
        load_posterior(self._model, io.BytesIO(saved))
