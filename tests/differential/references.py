"""Exact answers for large problems, by methods that share nothing with the package.

Each takes the data, test points and `Hyperparameters`, and gives the latent means and variances there and
the log likelihood a row.
"""

import functools
import math
from typing import NamedTuple

import numba
import numpy as np
import torch

from . import formulas


class Hyperparameters(NamedTuple):
    outputscale: float
    lengthscale: float
    noise: float | np.ndarray


class Answer(NamedTuple):
    mean: torch.Tensor
    variance: torch.Tensor
    log_likelihood: float


@numba.njit(cache=True)
def _filter_and_smooth(times, values, noise, scale, rate):
    """The state is the function and its slope. A NaN value is a time with no observation."""
    size, stationary = len(times), np.array([[scale, 0.0], [0.0, scale * rate**2]])
    means, covariances = np.zeros((size, 2)), np.zeros((size, 2, 2))
    moves, predicted = np.zeros((size, 2, 2)), np.zeros((size, 2, 2))
    mean, covariance, total = np.zeros(2), stationary, 0.0
    for i in range(size):
        gap = times[i] - times[max(i - 1, 0)]
        move = math.exp(-rate * gap) * np.array([[1 + rate * gap, gap], [-(rate**2) * gap, 1 - rate * gap]])
        mean, covariance = move @ mean, stationary + move @ (covariance - stationary) @ move.T
        moves[i], predicted[i] = move, covariance
        if not math.isnan(values[i]):
            surprise, variance = values[i] - mean[0], covariance[0, 0] + noise[i]
            gain = covariance[0] / variance
            mean, covariance = mean + gain * surprise, covariance - variance * np.outer(gain, gain)
            total -= (surprise**2 / variance + math.log(2 * math.pi * variance)) / 2
        means[i], covariances[i] = mean, covariance
    for i in range(size - 2, -1, -1):
        gain = covariances[i] @ moves[i + 1].T @ np.linalg.inv(predicted[i + 1])
        means[i] += gain @ (means[i + 1] - moves[i + 1] @ means[i])
        covariances[i] += gain @ (covariances[i + 1] - predicted[i + 1]) @ gain.T
    return means[:, 0], covariances[:, 0, 0], total


def kalman(x, y, test, hyper):
    """A Kalman smoother, for a Matérn-3/2 kernel on one input."""
    times = torch.cat([x, test])[:, 0].double().numpy()
    order, padding = times.argsort(), np.full(len(test), np.nan)
    values, noise = np.append(y, padding), np.append(np.broadcast_to(hyper.noise, len(y)), padding)
    rate = 3**0.5 / hyper.lengthscale
    *moments, total = _filter_and_smooth(times[order], values[order], noise[order], hyper.outputscale, rate)
    places = order.argsort()[len(y) :]
    return Answer(*(torch.from_numpy(moment[places]) for moment in moments), total / len(y))


def kronecker(x, y, test, hyper):
    """By each axis's eigenvectors, for an RBF kernel on a full grid whose last axis runs fastest."""

    def correlations(a, b):
        return (-((a[:, None] - b) / hyper.lengthscale).square() / 2).exp()

    axes = [column.unique() for column in x.double().T]
    spectra, rotated = [torch.linalg.eigh(correlations(axis, axis)) for axis in axes], y.double()
    cross = torch.full((len(test), 1), hyper.outputscale, dtype=torch.float64)
    for axis, (_, vectors), column in zip(axes, spectra, test.double().T, strict=True):
        rotated = (rotated.reshape(len(axis), -1).T @ vectors).flatten()
        cross = (cross[:, :, None] * (correlations(column, axis) @ vectors)[:, None]).flatten(1)
    values = hyper.outputscale * functools.reduce(torch.kron, [own for own, _ in spectra]) + hyper.noise
    likelihood = -(rotated.square() / values + (2 * math.pi * values).log()).mean() / 2
    variance = hyper.outputscale - cross.square() @ (1 / values)
    return Answer(cross @ (rotated / values), variance, float(likelihood))


@torch.no_grad()
def cholesky(kernel, x, y, test, noise):
    """For any kernel, in the memory of one matrix. It takes minutes, so its answers are stored."""
    x, y, test = x.double(), y.double(), test.double()
    matrix = x.new_empty(len(x), len(x))
    for rows, into in zip(x.split(500), matrix.split(500), strict=True):
        into.copy_(formulas.entries(kernel, rows, x))
    matrix.diagonal().add_(noise)
    factor = torch.linalg.cholesky(matrix.T, out=matrix.T)
    sides = torch.cat([y[:, None], formulas.entries(kernel, x, test)], dim=1)
    whitened, loadings = torch.linalg.solve_triangular(factor, sides, upper=False).tensor_split([1], dim=1)
    terms = whitened[:, 0].square() / 2 + factor.diagonal().log() + math.log(2 * math.pi) / 2
    variance = formulas.entries(kernel, test, test).diagonal() - loadings.square().sum(0)
    return Answer(loadings.T @ whitened[:, 0], variance, -float(terms.mean()))
