"""References from a dense Cholesky factor, in the memory of one matrix."""

import math

import torch
from scipy.linalg import cholesky, get_lapack_funcs, solve_triangular

_STRIP = 64


def exact_posterior(data, strip=256):
    """The mean and latent variance from a float64 Cholesky factor."""
    model = data.model().double()
    x, test, kernel = data.x.double(), data.x_test.double(), model.covar_module
    with torch.no_grad():
        matrix = x.new_empty(len(x), len(x))
        for rows, into in zip(x.split(strip), matrix.split(strip), strict=True):
            into.copy_(kernel(rows, x).to_dense())
        matrix.diagonal().add_(model.likelihood.noise)
        factor = torch.linalg.cholesky(matrix.T, out=matrix.T)
        cross = torch.cat([kernel(rows, x).to_dense() for rows in test.split(strip)])
        loadings = torch.linalg.solve_triangular(factor, cross.T, upper=False)
        whitened = torch.linalg.solve_triangular(factor, data.y.double()[:, None], upper=False)
        return (loadings.T @ whitened)[:, 0], kernel(test, diag=True) - loadings.square().sum(0)


@torch.no_grad()
def nearest_variances(data, point, count):
    """The latent variance at a point given its nearest 1, 2, … `count` rows. Each bounds the true one."""
    model, x = data.model().double(), data.x.double()
    kernel, offsets = model.covar_module, (x - point) / model.covar_module.base_kernel.lengthscale
    rows = x[offsets.norm(dim=1).topk(count, largest=False).indices]
    matrix = x.new_empty(count, count)
    for first in range(0, count, _STRIP):
        stop = first + _STRIP
        matrix[first:stop, :stop] = kernel(rows[first:stop], rows[:stop]).to_dense()
    matrix.diagonal().add_(model.likelihood.noise)
    upper = cholesky(matrix.numpy().T, overwrite_a=True, check_finite=False)
    cross = kernel(rows, point[None].double()).to_dense()[:, 0]
    loadings = torch.from_numpy(solve_triangular(upper, cross.numpy(), trans="T", check_finite=False))
    return kernel.outputscale - loadings.square().cumsum(0)


def exact_backward(mll):
    """GPyTorch's loss by Cholesky, with its gradient added to `.grad`.

    The closed form, tr((A⁻¹ − wwᵀ) dA) / 2, is several times quicker than autograd through the factor.
    """
    model, size = mll.model, len(mll.model.train_targets)
    prior, noise = model(*model.train_inputs), mll.likelihood.noise
    kernel, centred = prior.lazy_covariance_matrix, model.train_targets - prior.mean
    strips = [(first, min(first + _STRIP, size)) for first in range(0, size, _STRIP)]
    with torch.no_grad():
        matrix = centred.new_zeros(size, size)
        for first, last in strips:
            matrix[first:last, :last] = kernel[first:last, :last].to_dense()
        matrix.diagonal().add_(noise)
        factorise, solve, invert = get_lapack_funcs(("potrf", "potrs", "potri"), (matrix.numpy(),))
        factor, failed = factorise(matrix.numpy().T, overwrite_a=True)
        assert not failed, "The matrix is not positive definite."
        weights = torch.from_numpy(solve(factor, centred.detach().numpy())[0])
        logdet = 2 * torch.tensor(factor.diagonal()).double().log().sum()
        inverse = torch.from_numpy(invert(factor, overwrite_c=True)[0].T)
        slopes = inverse.addr_(weights, weights, alpha=-1).tril_().div_(size)
        slopes.diagonal().div_(2)  # Each other entry stands for its mirror image too.
    for first, last in strips:
        kernel[first:last, :last].to_dense().backward(slopes[first:last, :last], retain_graph=True)
    log_prior = sum(law.log_prob(read(module)).sum() for _, module, law, read, _ in model.named_priors())
    fit = weights @ centred
    ((fit - log_prior) / size + slopes.diagonal().sum() * noise.sum()).backward()
    return ((fit + logdet) / 2 - log_prior).detach() / size + math.log(2 * math.pi) / 2
