"""Kernels and posteriors by formula, since GPyTorch's distances lose digits that tiny noise needs."""

import math

import torch
from gpytorch import kernels, likelihoods, means


class Cauchy(kernels.Kernel):
    """A kernel that the package cannot recognise."""

    has_lengthscale = True

    def forward(self, a, b, diag=False, **params):
        values = 1 / (1 + squared(a / self.lengthscale, b / self.lengthscale))
        return values.diagonal(dim1=-1, dim2=-2) if diag else values


def gaps(a, b):
    return (a[..., :, None, column] - b[..., None, :, column] for column in range(a.shape[-1]))


def squared(a, b):
    if min(a.shape[-2], b.shape[-2]) < 500 or a.is_cuda:
        return sum(gap.square() for gap in gaps(a, b))
    # The same value, far quicker. Only its derivative comes from the form that cancels.
    exact = torch.cdist(a.detach(), b.detach(), compute_mode="donot_use_mm_for_euclid_dist").square_()
    if not a.requires_grad:
        return exact
    expanded = a.square().sum(-1)[..., None] + b.square().sum(-1)[..., None, :] - 2 * a @ b.mT
    return exact + (expanded - expanded.detach()) * (exact > 0)


def _with_slopes(kernel, a, b):
    """Each pair's value, gradients and mixed second derivatives."""
    length = kernel.lengthscale.double()[0]
    offsets = (a[..., :, None, :] - b[..., None, :, :]) / length
    squares, pulls = offsets.square().sum(-1)[..., None, None], (offsets / length)[..., None]
    value = first = second = (-squares / 2).exp()
    if type(kernel) is kernels.Matern52KernelGrad:
        r = (5 * squares).clamp(min=1e-300).sqrt()
        value, first, second = ((-r).exp() * own for own in (1 + r + r * r / 3, 5 / 3 * (1 + r), 25 / 3))
    top = torch.cat([value, first * pulls.mT], -1)
    below = torch.cat([-first * pulls, first * (length**-2).diag() - second * pulls * pulls.mT], -1)
    return torch.cat([top, below], -2).transpose(-3, -2).flatten(-4, -3).flatten(-2)


def entries(kernel, a, b, selects=True):
    kind = type(kernel)
    if kind is kernels.ScaleKernel:
        return kernel.outputscale.double()[..., None, None] * entries(kernel.base_kernel, a, b, selects)
    if kind in (kernels.AdditiveKernel, kernels.ProductKernel):
        parts = [entries(part, a, b) for part in kernel.kernels]
        return sum(parts) if kind is kernels.AdditiveKernel else math.prod(parts)
    if kind is kernels.MultitaskKernel:
        factor, own = kernel.task_covar_module.covar_factor.double(), kernel.task_covar_module.var.double()
        # GPyTorch calls this part's `forward`, which passes over its `active_dims`.
        inner = entries(kernel.data_covar_module, a, b, selects=False)[..., :, None, :, None]
        return (inner * (factor @ factor.T + own.diag())[:, None]).flatten(-4, -3).flatten(-2)
    if kind in (kernels.RBFKernelGrad, kernels.Matern52KernelGrad):
        return _with_slopes(kernel, a, b)
    if selects and kernel.active_dims is not None:
        a, b = a[..., kernel.active_dims], b[..., kernel.active_dims]
    if kind is kernels.LinearKernel:
        return kernel.variance.double() * (a @ b.mT)
    length = kernel.lengthscale.double()
    if kind is kernels.PeriodicKernel:
        turn = math.pi / kernel.period_length.double()
        return (-2 * sum(gap.sin().square() for gap in gaps(a * turn, b * turn)) / length).exp()
    squares = squared(a / length, b / length)
    if kind is kernels.MaternKernel:
        r = (2 * kernel.nu * squares).clamp(min=1e-300).sqrt()
        return {0.5: lambda: 1, 1.5: lambda: 1 + r, 2.5: lambda: 1 + r + r * r / 3}[kernel.nu]() * (-r).exp()
    if kind is kernels.RQKernel:
        alpha = kernel.alpha.double()[..., None]
        return (1 + squares / (2 * alpha)) ** -alpha
    return 1 / (1 + squares) if kind is Cauchy else (-squares / 2).exp()


def prior_mean(mean, x):
    if type(mean) is means.MultitaskMean:
        return torch.stack([prior_mean(part, x) for part in mean.base_means], dim=-1).flatten(-2)
    if type(mean) is means.LinearMean:
        return (x @ mean.weights.double())[..., 0] + mean.bias.double()
    return x.new_zeros(x.shape[:-1]) + getattr(mean, "constant", x.new_zeros(()))[..., None].double()


def noise_of(model):
    """For each row, or for all. Tasks have further noise."""
    if (own := getattr(getattr(model.likelihood, "noise_covar", None), "noise_model", None)) is None:
        return model.likelihood.noise.double()
    x, rows = model.train_inputs[0].double(), own.train_inputs[0].double()
    factor = training_factor(own)
    weights = torch.linalg.solve_triangular(factor.mT, _whitened(own, factor), upper=True)
    return (prior_mean(own.mean_module, x) + (entries(own.covar_module, x, rows) @ weights)[:, 0]).exp()


def _training_matrix(model):
    x, likelihood = model.train_inputs[0].double(), model.likelihood
    matrix, noise = entries(model.covar_module, x, x), noise_of(model)
    if getattr(likelihood, "rank", 0):
        factor = likelihood.task_noise_covar_factor.double()
        matrix = matrix + torch.kron(torch.eye(x.shape[-2]).to(x), factor @ factor.T)
    elif type(likelihood) is likelihoods.MultitaskGaussianLikelihood:
        noise = noise + likelihood.task_noises.double().repeat(x.shape[-2])
    return matrix + torch.diag_embed(noise * x.new_ones(matrix.shape[-1]))


def training_factor(model):
    return torch.linalg.cholesky(_training_matrix(model))


def _whitened(model, factor):
    targets = model.train_targets.double()
    if type(model.likelihood) is likelihoods.MultitaskGaussianLikelihood:
        targets = targets.flatten(-2)
    offsets = targets - prior_mean(model.mean_module, model.train_inputs[0].double())
    return torch.linalg.solve_triangular(factor, offsets[..., None], upper=False)


def moments(model, factor, test):
    """The flat latent means and variances."""
    kernel, test = model.covar_module, test.double()
    cross = entries(kernel, model.train_inputs[0].double(), test)
    loadings = torch.linalg.solve_triangular(factor, cross, upper=False)
    mean = prior_mean(model.mean_module, test) + (loadings.mT @ _whitened(model, factor))[..., 0]
    variance = entries(kernel, test, test).diagonal(dim1=-1, dim2=-2) - loadings.square().sum(-2)
    return mean, variance.expand_as(mean)


def log_likelihood(model, leaves):
    """For each row, and its gradient in the leaves, which is tr((wwᵀ − A⁻¹) dA) / 2n."""
    matrix = _training_matrix(model)
    with torch.no_grad():
        factor = torch.linalg.cholesky(matrix)
        whitened = _whitened(model, factor)
        terms = whitened[..., 0].square() / 2 + factor.diagonal(dim1=-1, dim2=-2).log()
        weights = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
        slopes = (weights @ weights.mT - torch.cholesky_inverse(factor)) / (2 * matrix.shape[-1])
    return -terms.mean(-1) - math.log(2 * math.pi) / 2, torch.autograd.grad((slopes * matrix).sum(), leaves)


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


def gradient_scatter(model, leaves):
    """How far the likelihood's gradient moves from one draw of the targets to the next."""
    matrix = _training_matrix(model)
    white = torch.randn(*matrix.shape[:-1], 10).to(matrix)
    weights = torch.linalg.solve_triangular(torch.linalg.cholesky(matrix.detach()).mT, white, upper=True)
    forms = (weights * (matrix @ weights)).mean(-2) / 2
    slopes = [flat(torch.autograd.grad(form.sum(), leaves, retain_graph=True)) for form in forms.unbind(-1)]
    return torch.stack(slopes).std(0).norm()
