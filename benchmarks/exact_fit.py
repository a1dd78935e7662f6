"""The marginal likelihood of the benchmarks' models and its maximum, from dense float64 matrices alone."""

import math

import torch

_LEAST_NOISE = 1e-4  # GPyTorch's bound.


def logarithms(model):
    """Of the lengthscales, the output scale and the noise."""
    kernel = model.covar_module
    parts = kernel.base_kernel.lengthscale, kernel.outputscale, model.likelihood.noise
    return torch.cat([part.detach().flatten() for part in parts]).double().log()


def _kernel(kind, points, with_slope=False):
    """The correlations. Or S, where S × (a gap along an axis)² is their slope in its log lengthscale."""
    r = torch.cdist(points, points).fill_diagonal_(0)
    if kind == "rbf":
        return r.square_().mul_(-0.5).exp_()
    order = int(kind[-2])
    decay = r.mul_(order**0.5).neg().exp_()
    if with_slope:
        return decay.mul_(3) if order == 3 else decay.mul_(r.add_(1)).mul_(5 / 3)
    return decay.mul_(r.add_(1) if order == 3 else r.addcmul(r, r, value=1 / 3).add_(1))


def evaluate(data, logs, constant=None):
    """The log likelihood a row, the factor and the weights. With no `constant`, the mean is the best one."""
    x, y = data.x.double(), data.y.double()[:, None]
    matrix = _kernel(data.hyper["kernel"], x / logs[:-2].exp()).mul_(logs[-2].exp())
    matrix.diagonal().add_(logs[-1].exp())
    factor, failed = torch.linalg.cholesky_ex(matrix.T)
    if failed:
        return -math.inf, None, None
    targets, ones = torch.linalg.solve_triangular(
        factor, torch.cat([y, torch.ones_like(y)], 1), upper=False
    ).T
    whitened = targets - ones * (targets @ ones / (ones @ ones) if constant is None else constant)
    value = -whitened.square().mean() / 2 - factor.diagonal().log().mean() - math.log(2 * math.pi) / 2
    return value.item(), factor, torch.linalg.solve_triangular(factor.T, whitened[:, None], upper=True)


def _newton_step(data, logs, factor, w):
    """With the exact slope and the average information, and at most 1 long in each logarithm."""
    u, (scale, noise) = data.x.double() / logs[:-2].exp(), logs[-2:].exp()
    slopes = _kernel(data.hyper["kernel"], u, with_slope=True).mul_(scale)
    moved = u**2 * (slopes @ w) - 2 * u * (slopes @ (u * w)) + slopes @ (u**2 * w)
    image = factor @ (factor.T @ w)
    columns = torch.linalg.solve_triangular(
        factor, torch.cat([moved, image - noise * w, noise * w], 1), upper=False
    )
    excess = torch.cholesky_inverse(factor).addmm_(w, w.T, beta=-1)
    in_noise, in_both = noise * excess.trace() / 2, ((w * image).sum() - len(w)) / 2
    excess *= slopes
    in_lengthscales = (u**2 * excess.sum(1, keepdim=True) - u * (excess @ u)).sum(0)
    slope = torch.cat([in_lengthscales, torch.stack([in_both - in_noise, in_noise])])
    information, damping = columns.T @ columns / 2, torch.full_like(slope, 0.01)
    if noise < 1.01 * _LEAST_NOISE and in_noise < 0:
        damping[-1] = 1e12
    while (step := torch.linalg.solve(information + damping.diag(), slope)).abs().max() > 1:
        damping[step.abs() > 1] *= 2
    return step


def climb(data, logs, steps=8, least_gain=2e-4):
    """The log likelihood a row that exact steps from `logs` reach, until one gains under `least_gain`."""
    best, *solved = evaluate(data, logs)
    for _ in range(steps):
        step, before = _newton_step(data, logs, *solved), best
        for share in (1, 0.3, 0.1):
            trial = logs + share * step
            trial[-1].clamp_(min=math.log(_LEAST_NOISE))
            value, *found = evaluate(data, trial)
            if value > best:
                best, logs, solved = value, trial, found
                break
        if best < before + least_gain:
            break
    return best
