"""The patches of GPyTorch's models, likelihoods, distributions and sums, each with its reason. Private.

They are installed at the first use of the package. Outside the context, each one acts only on objects that
were made inside, and otherwise calls the original.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.distributions.multivariate_normal import kl_mvn_mvn
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods.multitask_gaussian_likelihood import _MultitaskGaussianLikelihoodBase
from gpytorch.models import ApproximateGP, ExactGP
from linear_operator import operators as ops
from torch import Tensor

from . import _inherited
from ._checks import NAN_REMEDY, Structured, Unsupported, check_finite
from ._dense import warn_of_stock
from ._inherited import holds_ours
from ._patching import hooked, patch
from ._precision import guarded
from .kernels._describe import describe
from .kernels._joined import as_lazy_kernel, join
from .operator import AdasapLinearOperator, _kernel_operator
from .posterior._routing import FORMULA, check_trainable, predict, serving_run, strategy_for
from .posterior._sampling import dense_root, fresh_samples, posterior_of
from .posterior._strategy import Strategy
from .settings import _suspended

__all__: list[str] = []


def _served(result: Any) -> Any:
    """Our operator, if `result` is a large lazy kernel matrix plus a diagonal."""
    if type(result) is not ops.AddedDiagLinearOperator or (run := serving_run(result.shape[-1])) is None:
        return result
    try:
        return AdasapLinearOperator(_kernel_operator(result._linear_op, run), _plain(result._diag_tensor))
    except Structured:
        return result
    except Unsupported as reason:
        if as_lazy_kernel(result._linear_op) is not None:
            warn_of_stock(run, result.shape[-1], reason)
        return result


def _plain(diagonal: Any) -> Any:
    simple = type(diagonal) in (ops.DiagLinearOperator, ops.ConstantDiagLinearOperator)
    return diagonal if simple else ops.DiagLinearOperator(diagonal.diagonal())


def _add(original: Callable, self: Any, *args: Any, **kwargs: Any) -> Any:
    """Stock code evaluates the kernel densely at the first use of the sum."""
    return _served(original(self, *args, **kwargs))


def _multiply(original: Callable, self: Any, other: Any) -> Any:
    """The elementwise product of a Hadamard multi-task model goes dense at once."""
    if isinstance(other, LazyEvaluatedKernelTensor) and serving_run(self.shape[-1]) is not None:
        try:
            describe(joined := join([self, other], multiplies=True))
            return joined
        except Unsupported:
            pass
    return original(self, other)


def _multitask_marginal(original: Callable, self: Any, prior: Any, *args: Any, **kwargs: Any) -> Any:
    """It evaluates the kernel before adding the noise."""
    covariance = prior.lazy_covariance_matrix
    if isinstance(covariance, LazyEvaluatedKernelTensor) and serving_run(covariance.shape[-1]) is not None:
        noise = self._shaped_noise_covar(prior.mean.shape, self.has_global_noise, prior._interleaved)
        if isinstance(noise, ops.DiagLinearOperator):
            total = _served(ops.AddedDiagLinearOperator(covariance, noise))
            if isinstance(total, AdasapLinearOperator):
                return type(prior)(prior.mean, total, interleaved=prior._interleaved)
    return original(self, prior, *args, **kwargs)


def _log_prob(original: Callable, self: Any, value: Tensor) -> Tensor:
    """It takes a dense Cholesky factor under BoTorch's settings, and hides our operator behind a NaN mask."""
    covariance: Any = getattr(self, "_covar", None)
    if isinstance(covariance, ops.MaskedLinearOperator) and isinstance(covariance.base, AdasapLinearOperator):
        covariance = covariance.base._principal(covariance.row_mask)
    if isinstance(covariance, AdasapLinearOperator):
        if value.shape[-1:] != self.loc.shape[-1:]:
            raise ValueError(f"The targets have shape {tuple(value.shape)}, for {self.loc.shape[-1]} inputs.")
        if covariance._kernel.run._options.process_group is None:  # Ranks first compare theirs, then check.
            check_finite("y, the training targets (train_targets)", value, NAN_REMEDY)
        quadratic, logdet = covariance.inv_quad_logdet((value - self.loc).unsqueeze(-1), logdet=True)
        return -0.5 * (quadratic + logdet + value.shape[-1] * math.log(2 * math.pi))
    if holds_ours(covariance):  # Iterating on a posterior covariance would make a solve a step.
        return _factorised(self).log_prob(value.double()).to(self.loc.dtype)
    return original(self, value)


@guarded
def _factorised(distribution: Any) -> torch.distributions.MultivariateNormal:
    mean, root = distribution.loc.double(), dense_root(distribution.lazy_covariance_matrix)
    return torch.distributions.MultivariateNormal(mean, scale_tril=root, validate_args=False)


def _divergence(original: Callable, p: Any, q: Any) -> Tensor:
    """It would subtract two estimated log-determinants."""
    if any(holds_ours(getattr(distribution, "_covar", None)) for distribution in (p, q)):
        return torch.distributions.kl_divergence(_factorised(p), _factorised(q)).to(p.loc.dtype)
    return original(p, q)


def _marginal_likelihood(original: Callable, self: Any, prior: Any, *args: Any, **kwargs: Any) -> Tensor:
    """A model that trains on stock code should say so."""
    if isinstance(prior, MultivariateNormal) and (run := serving_run(prior.loc.shape[-1])) is not None:
        try:
            check_trainable(self, prior)
        except Unsupported as reason:
            warn_of_stock(run, prior.loc.shape[-1], reason)
    return original(self, prior, *args, **kwargs)


def _rsample(
    original: Callable, self: Any, sample_shape: Any = (), base_samples: Tensor | None = None
) -> Tensor:
    """It factorises the test covariance. No subclass would last, as distributions get rebuilt."""
    sample_shape = torch.Size(sample_shape)
    if posterior_of(self) is None:
        return original(self, sample_shape, base_samples)
    if base_samples is not None:  # One base sample a point calls for a root of the exact covariance.
        root = ops.CholLinearOperator(ops.TriangularLinearOperator(guarded(dense_root)(self._covar)))
        precise = MultivariateNormal(self.loc.double(), root)
        return original(precise, sample_shape, base_samples.double()).to(self.loc.dtype)
    covariance = self._covar.expand(*self.batch_shape, *self._covar.shape[-2:])
    samples = self.loc + fresh_samples(covariance, sample_shape.numel())
    return samples.reshape(*sample_shape, *covariance.shape[:-1])


def _predict(original: Callable, self: Any, *args: Any, **kwargs: Any) -> Any:
    """It evaluates the test-test and test-train covariances before it asks any prediction strategy."""
    has_data = self.train_inputs is not None and self.train_targets is not None
    if self.training or not has_data or gpytorch.settings.prior_mode.on():
        return original(self, *args, **kwargs)
    inputs = [x.unsqueeze(-1) if x.dim() == 1 else x for x in args]
    return predict(self, inputs, kwargs, lambda: original(self, *args, **kwargs))


def _fantasise(original: Callable, self: Any, *args: Any, **kwargs: Any) -> Any:
    """It updates dense roots, unless the strategy is ours."""
    current = self.prediction_strategy
    keywords = current.problem.kwargs if isinstance(current, Strategy) else {}
    if current is not None and strategy_for(self, keywords) is None:
        if self.prediction_strategy is None:  # It was ours, and stock code needs caches of its own.
            self(*(x[..., :1, :] for x in self.train_inputs), **keywords)
        with _suspended():
            return original(self, *args, **kwargs)
    return original(self, *args, **kwargs)


def _stay_stock(original: Callable, self: Any, *args: Any, **kwargs: Any) -> Any:
    """Variational models add jitter to kernel matrices that they go on to factorise."""
    with _suspended():
        return original(self, *args, **kwargs)


_PATCHES: list[tuple[Any, str, Callable]] = [
    *((owner, "__add__", _add) for owner in (LazyEvaluatedKernelTensor, ops.SumLinearOperator)),
    *((owner, "__add__", _add) for owner in (ops.ConstantMulLinearOperator, ops.DiagLinearOperator)),
    *((owner, "add_diagonal", _add) for owner in (LazyEvaluatedKernelTensor, ops.SumLinearOperator)),
    (ops.ConstantMulLinearOperator, "add_diagonal", _add),
    (LazyEvaluatedKernelTensor, "mul", _multiply),
    (_MultitaskGaussianLikelihoodBase, "marginal", _multitask_marginal),
    (MultivariateNormal, "log_prob", _log_prob),
    (MultivariateNormal, "rsample", _rsample),
    (gpytorch.mlls.ExactMarginalLogLikelihood, "forward", _marginal_likelihood),
    (gpytorch.mlls.LeaveOneOutPseudoLikelihood, "forward", _marginal_likelihood),
    (ExactGP, "__call__", _predict),
    (ExactGP, "get_fantasy_model", _fantasise),
    (ApproximateGP, "__call__", _stay_stock),
]
# Not patched, but how models that change the posterior's formula are recognised.
_NEEDED = [(ExactGP, name) for name in FORMULA]


@functools.cache
def _install() -> None:
    patch([*_PATCHES, *_inherited.PATCHES], _NEEDED)
    torch.distributions.register_kl(MultivariateNormal, MultivariateNormal)(hooked(kl_mvn_mvn, _divergence))
