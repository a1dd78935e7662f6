"""Paths that switch on by size, reached at their true size or with their threshold lowered."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from linear_operator.utils.warnings import PerformanceWarning
from reference import (
    Model,
    assert_accurate,
    data,
    log_likelihood,
    matern,
    noisy,
    posterior,
    relative,
)
from rooms import set_room

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.policy._memory import SHARES
from gpytorch_adasap.solvers import PCG


class Threshold(int):
    """Remembers whether it took part in a comparison or in arithmetic."""

    was_used = False


def _noting(name):
    def method(self, other):
        self.was_used = True
        return getattr(int(self), name)(other)

    return method


for _name in ("lt", "le", "gt", "ge", "eq", "radd", "mul", "floordiv", "rfloordiv"):
    setattr(Threshold, f"__{_name}__", _noting(f"__{_name}__"))

# Shares of the memory budget, and other thresholds. Those in a group do not hide one another.
LOWERED = {
    "no room to keep": {
        "leaf factors": 0,
        "past passes": 0,
        "block factor": 0,
        "lanczos basis": 0,
    },
    "in pieces": {
        "solve vector": 0,
        "factor batch": 0,
        "matrix._columns._LONG": 0,
        "matrix._matrix._BY_BLOCKS": 0,
        "streamed rows": 0,
        "matrix._products._WORTH_ORDERING": 0,
        "backends.cpu._backend._ENTRIES_PER_CALL": 1 << 16,
        "backends._prior_draws._PHASES_PER_CHUNK": 1 << 15,
        "local models": 32768,
        "system._trial_rows._ROWS_AT_ONCE": 500,
    },
    "large blocks": {
        "backends.cpu._backend._LARGEST_FACTOR": 0,
        "pivot loadings": 0,
        "solvers._adasap._sizes._COSTLY": 0,
    },
    "inexact blocks": {"solvers._adasap._LARGEST_EXACT_BLOCK": 0},
}


@pytest.mark.parametrize("group", LOWERED)
def test_lowered_thresholds_give_the_same_answers(group, monkeypatch):
    thresholds = {path: Threshold(value) for path, value in LOWERED[group].items()}
    for path, threshold in thresholds.items():
        if path in SHARES:
            set_room(monkeypatch, path, threshold)
        else:
            monkeypatch.setattr(f"gpytorch_adasap.{path}", threshold)
    model = Model(*data(1300, 2, dtype=torch.float32), matern(lengthscale=0.03))
    test = torch.rand(100, 2).requires_grad_()
    with adasap(min_size=0, num_variance_samples=16) as run:
        found = model(test)
        (slopes,) = torch.autograd.grad((found.mean + found.variance).sum(), test)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        value = mll(model(*model.train_inputs), model.train_targets)
    mean, covariance = posterior(model, test)
    assert_accurate(found, mean, covariance)
    assert relative(slopes, torch.autograd.grad(mean.sum() + covariance.trace(), test)[0]) < 0.02
    assert len(run.reports) == 4 and abs(value - log_likelihood(model)) < 0.02
    assert not [path for path, threshold in thresholds.items() if not threshold.was_used]


def islands(count, rows=500):
    """A large model whose matrix is block diagonal, and the batch model of its blocks."""
    x, y = data(count * rows, 2)
    blocks = Model(x.view(count, rows, 2), y.view(count, rows), matern(lengthscale=0.1))
    shifts = 20.0 * torch.arange(count).repeat_interleave(rows)[:, None]
    return Model(x + shifts, y, matern(lengthscale=0.1)), blocks


def test_fewer_probes_from_fifteen_thousand_rows():
    model, blocks = islands(30)
    with adasap() as run:
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        found = mll(model(*model.train_inputs), model.train_targets)
    pairs = (found, model), (expected := log_likelihood(blocks).mean(), blocks)
    slopes = (torch.stack([g.sum() for g in torch.autograd.grad(v, list(m.parameters()))]) for v, m in pairs)
    assert run.likelihood_reports[0].probes == 7 and abs(found - expected) < 0.01 and relative(*slopes) < 0.03


@torch.no_grad()
def test_many_batch_members_and_a_long_preconditioner():
    x, y = (torch.stack(parts) for parts in zip(*(data(200) for _ in range(6)), strict=True))
    model, test = Model(x, y), torch.rand(5, 3).double()
    with adasap(min_size=0) as run:
        found = model(test).covariance_matrix
    assert len(run.reports) >= 12 and relative(found, posterior(model, test)[1]) < 0.03
    x, y = data(4200, 2)
    weights = AdasapLinearOperator.from_kernel(matern().double(), x, 0.1, solver=PCG(rank=50)).solve(y)
    assert relative(noisy(matern(), x, 0.1) @ weights, y) < 1.1e-3


@torch.no_grad()
def test_many_exact_variances_warn_of_their_cost(monkeypatch):
    monkeypatch.setattr(
        "gpytorch_adasap.kernels._module_kernel.ModuleKernel.takes_any_point", lambda *_: False
    )
    model, test = Model(*data(100), kernels.PiecewisePolynomialKernel()), torch.rand(1025, 3).double()
    with adasap(min_size=0), pytest.warns(PerformanceWarning, match="each of 1025 points"):
        found = model(test).variance
    assert relative(found, posterior(model, test)[1].diagonal()) < 1e-2
