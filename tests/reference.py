"""Small models, and answers from a float64 Cholesky factor that share no code with the package."""

import copy
import math
from contextlib import contextmanager

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel=None, noise=0.05, mean=None, likelihood=None):
        super().__init__(x, y, likelihood or gaussian_likelihood(noise))
        self.mean_module = mean or gpytorch.means.ConstantMean()
        self.covar_module = kernel or matern()
        self.to(y.dtype).eval()

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def gaussian_likelihood(noise, **options):
    floor = gpytorch.constraints.GreaterThan(1e-12)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=floor, **options).double()
    return likelihood.initialize(noise=torch.as_tensor(noise, dtype=torch.float64))


def matern(nu=2.5, lengthscale=0.4, **options):
    return kernels.ScaleKernel(kernels.MaternKernel(nu, **options).initialize(lengthscale=lengthscale))


def rbf(lengthscale=0.4, **options):
    return kernels.ScaleKernel(kernels.RBFKernel(**options).initialize(lengthscale=lengthscale))


def data(n=600, d=3, noise=0.1, dtype=torch.float64):
    x = torch.rand(n, d, dtype=dtype)
    return x, torch.sin(5 * x).sum(-1) + noise * torch.randn(n, dtype=dtype)


def dense(kernel, a, b=None):
    with torch.no_grad():
        return copy.deepcopy(kernel).double()(a.double(), None if b is None else b.double()).to_dense()


def noisy(kernel, x, noise):
    matrix = dense(kernel, x)
    return matrix + torch.diag_embed(torch.as_tensor(noise, dtype=torch.float64).expand(matrix.shape[:-1]))


def residuals(matrix, weights, rhs):
    return (matrix @ weights.detach().double() - rhs.double()).norm(dim=0) / rhs.double().norm(dim=0)


def _joint(model, *inputs):
    if model.train_targets.dtype != torch.float64:
        model = copy.deepcopy(model).double()
    train = list(model.train_inputs)
    prior = model.forward(*train)
    matrix = model.likelihood(prior, train).lazy_covariance_matrix.to_dense()
    offsets = model.train_targets.flatten(-len(prior.event_shape)) - prior.loc
    if not inputs:
        return torch.linalg.cholesky(matrix), offsets
    batch = torch.broadcast_shapes(train[0].shape[:-2], inputs[0].shape[:-2])
    pairs = zip(train, inputs, strict=True)
    both = [torch.cat([v.expand(*batch, -1, -1) for v in (a, b.to(a.dtype))], dim=-2) for a, b in pairs]
    return torch.linalg.cholesky(matrix), offsets, model.forward(*both)


def posterior(model, *inputs):
    """The flat latent mean and covariance. Call it outside the context."""
    factor, offsets, joint = _joint(model, *inputs)
    n, covariance = factor.shape[-1], joint.lazy_covariance_matrix.to_dense()
    loadings = torch.linalg.solve_triangular(factor, covariance[..., :n, n:], upper=False)
    whitened = torch.linalg.solve_triangular(factor, offsets[..., None], upper=False)
    return joint.loc[..., n:] + (loadings.mT @ whitened)[..., 0], covariance[
        ..., n:, n:
    ] - loadings.mT @ loadings


def log_likelihood(model):
    """For each row, without priors. Call it outside the context."""
    factor, offsets = _joint(model)
    whitened = torch.linalg.solve_triangular(factor, offsets[..., None], upper=False)[..., 0]
    return (
        -(whitened.square() / 2 + factor.diagonal(dim1=-1, dim2=-2).log()).mean(-1)
        - math.log(2 * math.pi) / 2
    )


def relative(value, expected):
    return float(((value - expected).norm() / expected.norm()).detach())


def assert_accurate(prediction, mean, covariance, variance_tolerance=0.03):
    """What the defaults promise of the mean, and variances within their tolerance's scatter."""
    errors = (prediction.loc - mean).abs() / covariance.diagonal().sqrt()
    assert errors.median() < 0.05 and errors.quantile(0.99) < 0.3
    assert_accurate_variances(prediction, covariance, variance_tolerance)


def assert_accurate_variances(prediction, covariance, variance_tolerance=0.03):
    ratios = (prediction.lazy_covariance_matrix.diagonal() / covariance.diagonal()).log().abs()
    assert ratios.median() < 1.6 * variance_tolerance and ratios.max() < 7.4 * variance_tolerance


def assert_moments(samples, mean, covariance):
    """Samples of shape (count, t) have this mean and covariance, within about five standard errors."""
    samples, std, error = samples.detach().double(), covariance.diagonal().sqrt(), len(samples) ** -0.5
    assert ((samples.mean(0) - mean) / std).abs().max() < 5 * error + 0.05
    assert ((samples.T.cov() - covariance) / std / std[:, None]).abs().max() < 6 * error + 0.05


@contextmanager
def switched(setter, value, default):
    setter(value)
    try:
        yield
    finally:
        setter(default)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor):
                self.entries = max(self.entries, leaf.untyped_storage().nbytes() // leaf.element_size())
        return result
