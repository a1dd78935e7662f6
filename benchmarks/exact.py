"""References from a dense Cholesky factor, in the memory of one matrix."""

import torch
from scipy.linalg import cholesky, solve_triangular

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
