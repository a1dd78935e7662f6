"""The GPyTorch model behind a regressor, with its fit and its marginal likelihood."""

import warnings
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from numpy import ndarray
from torch import Tensor

from ..context._scope import current_scope, entered_scope
from ..fitting._fit import run_fit
from ..report import ConvergenceWarning, FitReport
from ..saving._models import latest_options
from ..settings import adasap
from ..support._checks import IndefiniteError, Unsupported
from ._kernels import translate

_RESTART_ROWS = 2048


def as_tensor(array: ndarray) -> Tensor:
    """A copy, since the array may be read-only, or be edited later."""
    return torch.from_numpy(np.array(array, np.float64, order="C"))


class Model(gpytorch.models.ExactGP):
    """Several targets are a batch that shares one kernel, and so one solve."""

    @torch.inference_mode(False)
    def __init__(self, kernel: Any, x: ndarray, y: ndarray, alpha: ndarray) -> None:
        """`y` has a column for each target, and `alpha` a value for each row."""
        with torch.device("cpu"):
            parts = translate(kernel, x.shape[1])
            likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(1))
        if parts.smooth is None:
            raise Unsupported("the kernel is white noise alone")
        noise = likelihood.noise_covar
        noise.noise = as_tensor(alpha)  # Its constructor would raise small values.
        super().__init__(as_tensor(x), as_tensor(y.T), likelihood)
        self.covar_module, self.parts = parts.smooth, torch.nn.ModuleList(parts.modules)
        self._white, self._slots = parts.white, parts.slots

    def forward(self, x: Tensor) -> MultivariateNormal:
        covariance = self.covar_module(x)
        if self._white is not None:
            covariance = covariance.add_diagonal(self._white(x))
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), covariance)

    def context(self, **options: Any) -> adasap:
        """An enclosing context's options hold. As in scikit-learn, a result is the same in every run."""
        scope = current_scope()
        options = latest_options(self) | options
        if scope is None or not scope.options.is_given("seed"):
            options.setdefault("seed", 0)
        return adasap(**options)

    @property
    def theta(self) -> ndarray:
        return np.log(np.concatenate([slot.parameter.detach().numpy().ravel() for slot in self._slots]))

    def _likelihood(self) -> gpytorch.mlls.ExactMarginalLogLikelihood:
        return gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self).train()

    def tune(self) -> FitReport:
        """Maximise the marginal likelihood within the kernel's bounds."""
        mll = self._likelihood()
        names = {id(parameter): name for name, parameter in mll.named_parameters()}
        parameters: dict[str, Tensor] = {names[id(own)]: own for own, _ in self._slots}
        bounds: dict[str, Any] = {
            names[id(own)]: tuple(end.reshape(own.shape) for end in ends.T) for own, ends in self._slots
        }
        with self.context():
            return run_fit(mll, entered_scope(), parameters, bounds=bounds)[0]

    @torch.inference_mode(False)
    def log_likelihood(self, with_gradient: bool) -> tuple[float, ndarray]:
        """Of all rows and targets together, and its gradient in `theta` if that is wanted."""
        parameters = [slot.parameter for slot in self._slots] if with_gradient else []
        with self.context(min_size=0), torch.set_grad_enabled(with_gradient):
            try:
                mll, targets = self._likelihood(), self.train_targets
                value = mll(self(*self.train_inputs), targets).sum() * targets.shape[1]
            except IndefiniteError:
                return -np.inf, np.zeros(sum(own.numel() for own in parameters))
            slopes = torch.autograd.grad(value, parameters) if parameters else ()
        pairs = zip(slopes, parameters, strict=True)
        return value.item(), np.concatenate([[], *((a * b.detach()).numpy().ravel() for a, b in pairs)])


def best_start(kernels: list[Any], x: ndarray, y: ndarray, alpha: ndarray) -> ndarray:
    """The `theta` of the highest maximum that these starts lead to, on a sample of the rows."""
    rows, results = np.sort(np.random.default_rng(0).permutation(len(x))[:_RESTART_ROWS]), []
    for kernel in kernels:
        model = Model(kernel, x[rows], y[rows], alpha[rows])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The fit on all rows has the last word.
            try:
                results.append((model.tune().log_likelihood, model.theta))
            except IndefiniteError:
                results.append((-np.inf, kernel.theta))
    return max(results, key=lambda result: result[0])[1]
