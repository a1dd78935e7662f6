"""The memory budget: limits, refusals and retries. Bytes are counted on pretend GPUs."""

import copy

import gpytorch
import pytest
import torch
from every_answer import flat_gradient
from placement import machine_with, named
from reference import LargestTensor, Model, assert_accurate, data, log_likelihood, matern, posterior, relative
from rooms import set_room

from gpytorch_adasap import adasap, fit
from gpytorch_adasap.matrix._footprint import retried
from gpytorch_adasap.matrix._shards import Shards
from gpytorch_adasap.policy._memory import FIXED_NEED

pytest.importorskip("triton")


def likelihood_gradient(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return flat_gradient(mll(model(*model.train_inputs), model.train_targets), model).cpu()


@torch.no_grad()
def predict(model, test):
    found = model.eval()(test.to(model.train_targets.device))
    return found.mean.cpu(), found.variance.cpu()


@pytest.fixture(scope="module")
def problem():
    """A model, test points, and their exact means and variances, and the likelihood's gradient."""
    torch.manual_seed(0)
    model, test = Model(*data(2000, 4), matern(1.5, 0.4)), torch.rand(1000, 4).double()
    mean, covariance = (own.detach() for own in posterior(model, test))
    return model, test, mean, covariance.diagonal(), flat_gradient(log_likelihood(model), model)


def check_job(problem, **options):
    model, test, mean, variance, gradient = problem
    model = copy.deepcopy(model).to("cuda")
    with adasap(min_size=0, seed=0, backend="triton", **options) as run:
        found = predict(model, test)
        assert relative(likelihood_gradient(model), gradient) < 0.1
    assert run.reports and ((found[0] - mean) / variance.sqrt()).abs().max() < 0.3
    assert (found[1] / variance - 1).abs().max() < 0.15


@pytest.mark.slow
def test_a_job_keeps_to_max_memory_or_to_what_is_free(problem, monkeypatch):
    monkeypatch.setitem(FIXED_NEED, "cuda", 50e6)  # The real figure allows for far larger tiles.
    monkeypatch.setitem(FIXED_NEED, "cpu", 0)
    with machine_with(1) as machine:
        check_job(problem)
        assert machine.peaks.pop(named(0)) > 120e6
        check_job(problem, max_memory=80e6)
        assert machine.peaks.pop(named(0)) < 80e6
    with machine_with(1, memory=1 << 30) as machine:
        taken = torch.empty((1 << 30) - 80_000_000, dtype=torch.uint8, device="cuda")
        check_job(problem)
    assert taken.numel() and not machine.counts["out of memory"]


def test_work_that_runs_out_is_halved_and_made_again(problem, monkeypatch):
    with machine_with(1, memory=70_000_000) as machine, monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "mem_get_info", lambda _: (8 << 30, 8 << 30))  # Another process takes it.
        check_job(problem)
        assert machine.counts["out of memory"]
        machine.memory, model = 1_500_000, copy.deepcopy(problem[0]).to("cuda")
        with pytest.raises(torch.cuda.OutOfMemoryError), adasap(min_size=0):
            predict(model, problem[1])


@pytest.mark.parametrize(
    ("work", "subject"),
    [
        (lambda model: model(torch.rand(3, 6)), "A solve"),
        (likelihood_gradient, "Training"),
        (fit, "Training"),
    ],
)
def test_a_problem_that_cannot_fit_is_refused_before_any_work(work, subject):
    model = Model(*data(400_000, 6, dtype=torch.float32))
    before = copy.deepcopy(model.state_dict())
    message = rf"{subject} with 400,000 rows needs about [\d.]+ GB on the CPU, but max_memory is 0.2 GB"
    with adasap(max_memory=2e8) as run, pytest.raises(MemoryError, match=message):
        work(model)
    assert not run.reports and all(torch.equal(own, before[key]) for key, own in model.state_dict().items())


def test_a_full_gpu_is_refused_with_a_remedy():
    model, test = Model(*data(100_000, 6, dtype=torch.float32)), torch.rand(3, 6)
    with machine_with(1, memory=40_000_000), adasap(), pytest.raises(MemoryError, match="is free.*devices="):
        model.to("cuda")(test.to("cuda"))


@torch.no_grad()
def test_a_limit_on_the_cpu_narrows_the_columns_and_rules_out_cholesky():
    model, test = Model(*data(4200, 5), matern(1.5, 0.2), noise=0.3), torch.rand(210, 5).double()
    with adasap(min_size=0, exact_variances=True, max_memory=1.1e8) as run, LargestTensor() as largest:
        found = model(test)
        _ = found.variance
    assert {report.solver for report in run.reports} == {"Adasap"} and largest.entries < 4200 * 150
    assert max(report.columns for report in run.reports) < 64
    assert_accurate(found, *posterior(model, test))


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_lanczos_vectors_that_find_no_room_come_back_unchanged(device, monkeypatch):
    model, gradients = Model(*data(600, 6), noise=0.002), []
    set_room(monkeypatch, "block factor", 0)  # Small blocks leave Lanczos more to do.
    for vectors in (1000, 1):  # With room for one on each device, the rest go to a file.
        set_room(monkeypatch, "lanczos basis", vectors * 600 * 31 * 4)
        with machine_with(2), adasap(min_size=0, seed=0, devices=[device] * 2, tolerance=1e-4) as run:
            gradients.append(likelihood_gradient(model))
    assert run.likelihood_reports[0].passes > 2 and torch.equal(*gradients)


@pytest.mark.parametrize(("value", "error"), [("4GB", TypeError), (0, ValueError), (-1e9, ValueError)])
def test_a_bad_limit(value, error):
    with pytest.raises(error, match="max_memory"):
        adasap(max_memory=value)


def test_one_rank_never_changes_the_plan_of_all():
    shards, errors = Shards([torch.device("cpu")]), [torch.cuda.OutOfMemoryError()] * 3
    shards.num_ranks, room = 2, shards.room_for("solve vector")

    def work():
        if errors:
            raise errors.pop()

    with pytest.raises(torch.cuda.OutOfMemoryError):
        retried(shards, work)
    retried(own := shards.on_this_rank(), work)
    assert shards.room_for("solve vector") == room == 4 * own.room_for("solve vector")
