"""Runs a small job from its fit to its file, against Cholesky, and times a large solve."""

import copy
import io
import time
from collections.abc import Iterator

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._fit import fit
from .._saving import load_posterior, save_posterior
from ..operator import AdasapLinearOperator
from ..settings import adasap
from ._problems import NOISE, problem

_JOB_ROWS, _POINTS, _SAMPLES = 2500, 200, 32
_SOLVED_ROWS, _SOLVED_SECONDS = [12_500 << power for power in range(8)], 2.0
# On the largest errors of means and of variances, and on the logarithm of the samples' spread.
_LIMITS = 0.3, 0.25, 0.3


class _Model(gpytorch.models.ExactGP):
    def __init__(self, kernel: gpytorch.kernels.Kernel, x: Tensor, y: Tensor) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))


def _exact(model: _Model, points: Tensor) -> tuple[Tensor, Tensor]:
    """The means and variances, on the CPU."""
    (x,), y, kernel = (
        model.train_inputs,
        model.train_targets.cpu().double(),
        copy.deepcopy(model.covar_module),
    )
    matrix = kernel.cpu().double()(torch.cat([x, points]).cpu().double()).to_dense()
    matrix.diagonal()[: len(y)] += model.likelihood.noise.item()
    root = torch.linalg.cholesky(matrix[: len(y), : len(y)])
    sides = torch.cat([y[:, None], matrix[: len(y), len(y) :]], 1)
    targets, loadings = torch.linalg.solve_triangular(root, sides, upper=False).tensor_split([1], dim=1)
    return targets[:, 0] @ loadings, matrix.diagonal()[len(y) :] - loadings.square().sum(0)


def job_lines(devices: list[torch.device]) -> Iterator[str]:
    kernel, x, y = (part.to(devices[0]) for part in problem(_JOB_ROWS + _POINTS, torch.float32))
    model = _Model(kernel, x[_POINTS:], y[_POINTS:]).to(devices[0])
    served, file, points, began = copy.deepcopy(model), io.BytesIO(), x[:_POINTS], time.perf_counter()
    with adasap(min_size=0, seed=0, progress=False, devices=devices):
        if not fit(model).converged:
            raise RuntimeError("the fit did not converge")
        save_posterior(model, file)
        load_posterior(served, io.BytesIO(file.getvalue()))
        with torch.no_grad():
            found = served(points)
            answers = [
                own.cpu() for own in (found.mean, found.variance, found.sample(torch.Size([_SAMPLES])))
            ]
    seconds = time.perf_counter() - began
    with torch.no_grad():
        mean, variance = _exact(model, points)
    errors = (
        ((answers[0] - mean) / variance.sqrt()).abs().max(),
        (answers[1] / variance - 1).abs().max(),
        ((answers[2] - mean) / variance.sqrt()).std().log().abs(),
    )
    summary = "means within {:.2g} deviations, variances within {:.0%}, samples' spread within {:.0%}".format(
        *errors
    )
    if not all(error < limit for error, limit in zip(errors, _LIMITS, strict=True)):
        raise RuntimeError(summary)
    yield f"{summary}; {seconds:.1f} s with compiling"


@torch.no_grad()
def _solve(rows: int, devices: list[torch.device]) -> tuple[float, str]:
    kernel, x, y = problem(rows, torch.float32)
    operator = AdasapLinearOperator.from_kernel(kernel, x, NOISE, devices=devices, progress=False, seed=0)
    operator.solve(y)
    report = operator.reports[0]
    return report.seconds, f"{rows:,} rows in {report.seconds:.3g} s and {report.passes:g} passes"


def solve_lines(devices: list[torch.device]) -> Iterator[str]:
    """The rows double until one device takes a while, and all of them then solve the same."""
    for some in (devices[:1], devices):  # They may compile.
        _solve(_SOLVED_ROWS[0] // 2, some)
    for rows in _SOLVED_ROWS:
        alone, summary = _solve(rows, devices[:1])
        if alone > _SOLVED_SECONDS:
            break
    yield f"on one: {summary}"
    if len(devices) > 1:
        together, summary = _solve(rows, devices)
        yield f"on all {len(devices)}: {summary}, which is {alone / together:.2g} times as quick"
