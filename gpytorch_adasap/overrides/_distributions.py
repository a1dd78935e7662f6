"""Patches of `MultivariateNormal`, for distributions whose covariance holds an operator of ours."""

import math
import warnings
from collections.abc import Callable, Sequence

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.settings import min_variance
from linear_operator import operators as ops
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..posterior._sampling import dense_root, fresh_samples
from ..posterior._structure import holds_ours, posterior_of
from ..report import ConvergenceWarning
from ..support._checks import NAN_REMEDY, check_finite
from ..support._devices import narrowed, widened
from ..support._guards import guarded
from ..system._noisy_operator import KernelPlusNoise

_ROUNDED_NOISE = 0.1  # A last digit's square, over the noise. This much costs about 0.005 nats a row.


def _log_prob(original: Callable[..., Tensor], self: MultivariateNormal, value: Tensor) -> Tensor:
    """Send the density of K + D to `inv_quad_logdet`. This is where a marginal likelihood enters.

    Stock code takes a dense Cholesky factor under BoTorch's settings, and a NaN mask hides our operator.
    """
    covariance = getattr(self, "_covar", None)
    if isinstance(covariance, ops.MaskedLinearOperator) and isinstance(covariance.base, KernelPlusNoise):
        covariance = covariance.base._principal(covariance.row_mask)
    if isinstance(covariance, KernelPlusNoise):
        if value.shape[-1:] != self.loc.shape[-1:]:
            raise ValueError(f"The targets have shape {tuple(value.shape)}, for {self.loc.shape[-1]} inputs.")
        if covariance._kernel.scope.options.process_group is None:  # Ranks first compare theirs, then check.
            check_finite("y, the training targets (train_targets)", value, NAN_REMEDY)
        _check_digits(self.loc, covariance._noise_variances)
        quadratic, logdet = covariance.inv_quad_logdet((value - self.loc).unsqueeze(-1), logdet=True)
        return -0.5 * (quadratic + logdet + value.shape[-1] * math.log(2 * math.pi))
    if holds_ours(covariance):  # Iterating on a posterior covariance would make a solve a step.
        return narrowed(_factorised(self).log_prob(widened(value)), self.loc)
    return original(self, value)


def _check_digits(mean: Tensor, noise: Tensor) -> None:
    """Warn if the rounding of a prior mean that varies is like a second noise, which we cannot take back."""
    if mean.dtype == torch.float32 and (mean != mean[..., :1]).any():
        shares = (torch.finfo(mean.dtype).eps * mean.detach()).square() / noise.detach()
        if shares.mean(-1).max() > _ROUNDED_NOISE:
            warnings.warn(
                "The noise is so small beside the prior mean that rounding to float32 may move the "
                "likelihood. Use float64 tensors, or subtract the targets' mean.",
                ConvergenceWarning,
                stacklevel=4,
            )


@guarded
def _factorised(distribution: MultivariateNormal) -> torch.distributions.MultivariateNormal:
    """The same distribution in float64, with a dense Cholesky factor."""
    mean, root = widened(distribution.loc), dense_root(distribution.lazy_covariance_matrix)
    return torch.distributions.MultivariateNormal(mean, scale_tril=root, validate_args=False)


def _exact_divergence(
    original: Callable[..., Tensor], p: MultivariateNormal, q: MultivariateNormal
) -> Tensor:
    """The KL divergence from dense factors. Stock code would subtract two estimated log-determinants."""
    if any(holds_ours(getattr(distribution, "_covar", None)) for distribution in (p, q)):
        return narrowed(torch.distributions.kl_divergence(_factorised(p), _factorised(q)), p.loc)
    return original(p, q)


def _variance(original: Callable[..., Tensor], self: MultivariateNormal) -> Tensor:
    """With much data, true variances reach GPyTorch's floor. Its own warning says that they were negative."""
    variances = original(self)
    if posterior_of(self) is not None:
        floor = min_variance.value(variances.dtype)
        if count := int((variances <= floor).sum()):
            warnings.warn(
                f"GPyTorch has raised {count:,} of {variances.numel():,} variances to its floor of "
                f"{floor:g}, so they may be many times too large. With much data or little noise, true "
                "variances are that small. Read them under gpytorch.settings.min_variance(0, 0, 0).",
                NumericalWarning,
                stacklevel=3,
            )
    return variances


def _rsample(
    original: Callable[..., Tensor],
    self: MultivariateNormal,
    sample_shape: Sequence[int] = (),
    base_samples: Tensor | None = None,
) -> Tensor:
    """Sample a posterior from paths. Stock code would factorise its covariance at the test points.

    This is a patch and not a subclass, since likelihoods and transforms rebuild the distribution.
    """
    sample_shape = torch.Size(sample_shape)
    if posterior_of(self) is None:
        return original(self, sample_shape, base_samples)
    if base_samples is not None:  # One base sample a point calls for a root of the exact covariance.
        root = ops.CholLinearOperator(ops.TriangularLinearOperator(guarded(dense_root)(self._covar)))
        precise = MultivariateNormal(widened(self.loc), root)
        return narrowed(original(precise, sample_shape, widened(base_samples)), self.loc)
    covariance = self._covar.expand(*self.batch_shape, *self._covar.shape[-2:])
    samples = self.loc + fresh_samples(covariance, sample_shape.numel())
    return samples.reshape(*sample_shape, *covariance.shape[:-1])
