"""Every public method that our operators and distributions inherit, where stock code would iterate."""

import warnings
from contextlib import contextmanager

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from models import ONE_BLOCK
from reference import (
    LargestTensor,
    Model,
    assert_moments,
    data,
    dense,
    matern,
    noisy,
    posterior,
    rbf,
    relative,
)

from gpytorch_adasap import adasap

N = 60
_generator = torch.Generator().manual_seed(0)
V, X = (torch.rand(N, 2, generator=_generator).double() for _ in range(2))
ROWS = torch.tensor([3, 1, 7])


def gram(root):
    return to_dense(root) @ to_dense(root).mT


def rebuilt(values, vectors):
    return to_dense(vectors) * values @ to_dense(vectors).mT


CALLS = {
    "T": lambda a: a.T,
    "mT": lambda a: a.mT,
    "t": lambda a: a.t(),
    "add": lambda a: a.add(a, alpha=2),
    "add_diagonal": lambda a: a.add_diagonal(V[:, 0]).solve(V),
    "add_jitter": lambda a: a.add_jitter(0.5).solve(V),
    "add_low_rank": lambda a: a.add_low_rank(V).solve(V),
    "cat_rows": lambda a: a.cat_rows(1e-4 * V.T, torch.eye(2).double()).solve(torch.ones(N + 2, 1).double()),
    "cholesky": lambda a: a.cholesky(),
    "clone": lambda a: a.clone().solve(V),
    "cpu": lambda a: a.cpu().solve(V),
    "detach": lambda a: a.detach().solve(V),
    "diagonal": lambda a: a.diagonal(),
    "diagonalization": lambda a: rebuilt(*a.diagonalization()),
    "div": lambda a: a.div(3.0).solve(V),
    "double": lambda a: a.double().solve(V),
    "eigh": lambda a: rebuilt(*a.eigh()),
    "eigvalsh": lambda a: a.eigvalsh(),
    "evaluate_kernel": lambda a: a.evaluate_kernel(),
    "expand": lambda a: a.expand(2, N, N).solve(V),
    "float": lambda a: to_dense(a.float()).double(),
    "inv_quad": lambda a: a.inv_quad(V),
    "inv_quad_logdet": lambda a: torch.stack(a.inv_quad_logdet(V, True)),
    "isclose": lambda a: a.isclose(a.to_dense() + 1e-12).double(),
    "logdet": lambda a: a.logdet(),
    "matmul": lambda a: a.matmul(V),
    "mul": lambda a: a.mul(a),
    "numpy": lambda a: torch.from_numpy(a.numpy()),
    "permute": lambda a: a.expand(2, 3, N, N).permute(1, 0, 2, 3),
    "pivoted_cholesky": lambda a: gram(a.pivoted_cholesky(N, error_tol=0.0)),
    "prod": lambda a: a.expand(2, N, N).prod(0),
    "repeat": lambda a: a.repeat(2, 1, 1).solve(V),
    "reshape": lambda a: a.reshape(-1, N, N),
    "rmatmul": lambda a: a.rmatmul(V.T),
    "root_decomposition": lambda a: a.root_decomposition(),
    "root_inv_decomposition": lambda a: a.root_inv_decomposition(),
    "solve": lambda a: a.solve(V, V.T),
    "sqrt_inv_matmul": lambda a: gram(a.sqrt_inv_matmul(torch.eye(N).double())),
    "squeeze": lambda a: a.unsqueeze(0).squeeze(0).solve(V),
    "sub": lambda a: a.sub(a.div(2.0)).solve(V),
    "sum": lambda a: a.expand(2, N, N).sum(0).solve(a.sum(-1)),
    "svd": lambda a: rebuilt(*a.svd()[1::-1]),
    "to": lambda a: a.to(torch.float64).solve(V),
    "to_dense": lambda a: a.to_dense(),
    "transpose": lambda a: a.transpose(-1, -2).solve(V),
    "type": lambda a: a.type(torch.float64).solve(V),
    "unsqueeze": lambda a: a.unsqueeze(0).solve(V),
    "__getitem__": lambda a: torch.cat([a[:40, :40].solve(V[:40, 0]), a[ROWS, ROWS.flip(0)], a[5]]),
}
# Stock operators raise an error for these too.
REFUSED = {"abs", "exp", "inverse", "log", "solve_triangular", "sqrt"}
WITHOUT_ARITHMETIC = {
    *("batch_dim", "batch_shape", "cuda", "detach_", "device", "dim", "dtype", "half", "is_square"),
    *("matrix_shape", "ndim", "ndimension", "numel", "representation", "representation_tree"),
    *("requires_grad", "requires_grad_", "shape", "size"),
}
# GPyTorch's deprecated names for some of the above.
ALIASES = {"add_diag", "diag", "evaluate", "inv_matmul", "symeig", "log_det", "inv_quad_log_det"}


def test_no_method_is_overlooked():
    public = {name for name in dir(LinearOperator) if not name.startswith("_")}
    assert not public - {*CALLS, *REFUSED, *WITHOUT_ARITHMETIC, *ALIASES, "zero_mean_mvn_samples"}


@contextmanager
def as_if_large():
    """Stock code iterates, and runs out of steps."""
    settings = gpytorch.settings
    with (
        settings.max_cholesky_size(1),
        settings.max_root_decomposition_size(3),
        settings.max_cg_iterations(2),
        settings.max_lanczos_quadrature_iterations(2),
    ):
        yield


def covariances(kind):
    """One of ours, and its matrix."""
    model = Model(*data(100, 2), matern(0.5))
    expected = noisy(model.covar_module, X, 0.05) if kind == "prior" else posterior(model, X)[1].detach()
    with adasap(min_size=0, solver=ONE_BLOCK, tolerance=1e-12), torch.no_grad():
        distribution = model.likelihood(model.forward(X)) if kind == "prior" else model(X)
    return distribution.lazy_covariance_matrix, expected


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.PerformanceWarning")
@pytest.mark.parametrize("kind", ["prior", "posterior"])
@pytest.mark.parametrize("name", CALLS)
@torch.no_grad()
def test_operator_methods_are_exact(name, kind):
    ours, matrix = covariances(kind)
    with gpytorch.settings.num_contour_quadrature(30), gpytorch.settings.minres_tolerance(1e-10):
        expected = to_dense(CALLS[name](DenseLinearOperator(matrix)))
    with as_if_large():
        found = to_dense(CALLS[name](ours))
    assert found.shape == expected.shape and relative(found, expected) < 1e-4


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_refused_methods(name):
    with pytest.raises(NotImplementedError):
        getattr(covariances("prior")[0], name)(*([V, True] if name == "solve_triangular" else []))


DISTRIBUTION_CALLS = {
    "entropy": lambda p: p.entropy(),
    "log_prob": lambda p: p.log_prob(V.T),
    "divergence": lambda p: torch.distributions.kl_divergence(p, p.add_jitter(0.1) + 1.0),
    "scale_tril": lambda p: p.scale_tril,
    "precision_matrix": lambda p: p.precision_matrix,
    "confidence_region": lambda p: torch.stack(p.confidence_region()),
    "arithmetic": lambda p: ((p + p) * 3.0 / 2.0).log_prob(V.T),
    "expand": lambda p: p.expand(torch.Size([2])).log_prob(V.T),
    "unsqueeze": lambda p: p.unsqueeze(0).log_prob(V.T),
    "index": lambda p: p[ROWS].log_prob(V[:3, 0]),
    "independent": lambda p: p.to_data_independent_dist().log_prob(V.T),
    "base samples": lambda p: gram(p.rsample(base_samples=torch.eye(N).double()).T),
}


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.PerformanceWarning")
@pytest.mark.parametrize("kind", ["prior", "posterior"])
@pytest.mark.parametrize("name", DISTRIBUTION_CALLS)
@torch.no_grad()
def test_distribution_methods_are_exact(name, kind):
    (ours, matrix), mean = covariances(kind), torch.zeros(N).double()
    expected = DISTRIBUTION_CALLS[name](MultivariateNormal(mean, DenseLinearOperator(matrix)))
    with as_if_large():
        assert relative(DISTRIBUTION_CALLS[name](MultivariateNormal(mean, ours)), expected) < 1e-4


@pytest.mark.parametrize("has_noise", [True, False])
def test_prior_samples_have_the_priors_covariance_in_linear_memory(has_noise):
    model = Model(*data(7500, 2), matern(lengthscale=0.02), noise=0.3).train()
    x = model.train_inputs[0]
    x[:10] = x[0] + 0.02 * torch.rand(10, 2)
    with torch.no_grad(), adasap(), LargestTensor() as largest, warnings.catch_warnings(action="error"):
        samples = (model.likelihood(model(x)) if has_noise else model(x)).sample(torch.Size([400]))
    assert largest.entries < 7500**2 / 8
    assert_moments(samples[:, :10], 0, noisy(model.covar_module, x[:10], 0.3 * has_noise))


def test_prior_samples_have_gradients():
    kernel, x = rbf().double(), data(200)[0]
    with adasap(min_size=0):
        samples = kernel(x).add_jitter(1e-12).zero_mean_mvn_samples(3)
    (found,) = torch.autograd.grad(samples.square().sum(), kernel.raw_outputscale)
    (expected,) = torch.autograd.grad(kernel.outputscale.log(), kernel.raw_outputscale)
    assert relative(found, expected * samples.square().sum()) < 1e-4


def test_prior_samples_without_features_are_dense_with_a_warning():
    kernel, x = kernels.PiecewisePolynomialKernel().double(), data(300)[0]
    with torch.no_grad(), adasap(min_size=300), pytest.warns(PerformanceWarning, match="dense 300"):
        samples = kernel(x).add_jitter(0.1).zero_mean_mvn_samples(1000)
    assert_moments(samples[:, :10], 0, dense(kernel, x[:10]) + 0.1 * torch.eye(10))


@pytest.mark.parametrize(
    "name", ["cholesky", "eigh", "root_inv_decomposition", "to_dense", "sqrt_inv_matmul"]
)
def test_dense_routes_warn_when_large(name):
    with adasap(min_size=N), pytest.warns(PerformanceWarning, match=f"dense {N} × {N}"):
        CALLS[name](matern().double()(X).add_jitter(0.1))
    with adasap(min_size=N), pytest.warns(PerformanceWarning, match=f"dense {N} × {N}"):
        matern().double()(X).to_dense()
    with adasap(min_size=N + 1), warnings.catch_warnings(action="error"):
        CALLS[name](matern().double()(X).add_jitter(0.1))
