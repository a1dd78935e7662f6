"""GPUs and MPS, on the model in placement.py. The tests in gpu/ use a real one."""

import copy
import gc
import importlib.util

import gpytorch
import pytest
import torch
from differential.formulas import Cauchy
from every_answer import check_everything, check_fit
from linear_operator.utils.warnings import PerformanceWarning
from models import MODELS
from optimum import shortfall
from placement import CPU, machine_with, named
from reference import (
    Model,
    data,
    matern,
    noisy,
    posterior,
    relative,
    residuals,
    switched,
)
from rooms import set_room

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.solvers import PCG, SDD, Adasap, Vecchia
from gpytorch_adasap.solvers._adasap._blocks import Partition
from gpytorch_adasap.solvers._adasap._sweeps import ExtrapolatedSweeps
from gpytorch_adasap.support._devices import send

needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton")


@needs_triton
@pytest.mark.parametrize(
    ("device", "options", "backend"),
    [
        ("cuda:1", {}, "triton"),
        ("cpu", {"devices": "all"}, "triton"),
        ("cuda:0", {"devices": [1, 0], "backend": "torch"}, "torch"),
        ("cuda:0", {"devices": ["cpu"]}, "numba"),
    ],
)
def test_models_and_shards_on_any_gpus(device, options, backend):
    model, test = Model(*data(500, dtype=torch.float32)), torch.rand(6, 3)
    with machine_with(2) as machine, switched(torch.set_float32_matmul_precision, "high", "highest"):
        assert check_everything(model, test, device, **options) == {backend}
    assert not (machine.counts["products in TF32"] or machine.counts["cdist"])


@pytest.mark.parametrize(("device", "options"), [("cuda:1", {}), ("cpu", {"devices": "all"}), ("mps", {})])
def test_a_fit_on_any_device(device, options):
    with machine_with(2):
        model = check_fit(device, backend="torch", **options)
    assert shortfall(model) < 0.003


@pytest.mark.parametrize("name", ["derivatives", "own"])
def test_a_kernel_that_torch_evaluates_on_a_gpu_says_so_once(name):
    model, inputs = MODELS[name]() if name in MODELS else (Model(*data(200), Cauchy()), [data(9)[0]])
    mean, _ = posterior(model, *inputs)
    with machine_with(1), pytest.warns(PerformanceWarning) as caught, adasap(min_size=0, tolerance=1e-6):
        found = copy.deepcopy(model).to("cuda")(*(x.to("cuda") for x in inputs))
        assert found.variance.is_cuda
        found = found.loc.cpu()
    assert ["no fused GPU kernel" in str(own.message) for own in caught] == [True]
    assert relative(found, mean) < 1e-4


@pytest.mark.parametrize("kernel", [matern(), gpytorch.kernels.PiecewisePolynomialKernel()])
def test_a_model_on_mps_is_solved_on_the_cpu(kernel):
    model, test = Model(*data(300, dtype=torch.float32), kernel), torch.rand(6, 3)
    with machine_with(0):
        assert check_everything(model, test, "mps") <= {"numba", "torch"}


@needs_triton
@pytest.mark.parametrize(
    "solver", [Adasap.paper(block_size=100), SDD(step_size=1.0, block_size=50), PCG(), Vecchia()]
)
@pytest.mark.parametrize("device", ["cuda:1", "mps"])
def test_every_solver_keeps_to_the_rules(solver, device, tmp_path):
    kernel, (x, y) = matern(lengthscale=0.1), data(200, 2, dtype=torch.float32)
    options = {"solver": solver, "devices": "all", "checkpoint": tmp_path / "solve", "tolerance": 0.01}
    with machine_with(2):
        operator = AdasapLinearOperator.from_kernel(
            copy.deepcopy(kernel).to(device), x.to(device), 1.0, **options
        )
        weights = operator.solve(y.to(device))
        assert weights.device == (operator @ weights).device == named(device)
    assert residuals(noisy(kernel, x, 1.0), weights, y) < 0.011


def counts_of_passes(monkeypatch, device, gpus):
    """For a step of each pass: what the machine counted, and how many GPUs were busy."""
    steps, passes, advance = 64, [], ExtrapolatedSweeps.advance

    def counted(self, allowance):
        machine.counts.clear()
        began, machine.product_time = max(machine.clocks.values()), 0
        work = advance(self, allowance)
        busy = machine.product_time / (max(machine.clocks.values()) - began)
        passes.append({name: count / steps for name, count in machine.counts.items()} | {"busy": busy})
        return work

    monkeypatch.setattr(ExtrapolatedSweeps, "advance", counted)
    kernel, (x, y) = matern().double(), data(64 * steps + 32)
    options = {
        "solver": Adasap(block_size=64, num_pivots=32),
        "devices": list(range(gpus)),
        "tolerance": 0.01,
    }
    with machine_with(gpus) as machine:
        on_device = copy.deepcopy(kernel).to(device), x.to(device)
        weights = AdasapLinearOperator.from_kernel(*on_device, 0.1, **options).solve(y.to(device))
    assert residuals(noisy(kernel, x, 0.1), weights, y) < 0.011 and len(machine.threads) == 1
    return passes


@needs_triton
@pytest.mark.parametrize(("device", "gpus"), [("cuda:0", 1), ("cpu", 2), ("cuda:0", 4)])
def test_a_step_makes_few_launches_and_keeps_all_gpus_busy(monkeypatch, device, gpus):
    # With no memory to keep factors, each pass makes them all. The first also runs the back end's trials.
    set_room(monkeypatch, "leaf factors", 0)
    for counts in counts_of_passes(monkeypatch, device, gpus)[1:]:
        launches = [count for name, count in counts.items() if isinstance(name, torch.device) and name != CPU]
        assert max(launches) <= 30 and counts["waits"] <= 0.3
        assert counts["index copies"] <= 0.3 and counts["busy"] > 0.9 * gpus


@needs_triton
@torch.no_grad()
def test_models_share_one_room_for_factors_and_answer_as_if_alone(monkeypatch):
    (x, y), solver = data(600), Adasap(block_size=100, num_pivots=20)

    def second_solves(room):
        set_room(monkeypatch, "leaf factors", room)
        with machine_with(1, 2**30), adasap(min_size=0, solver=solver, exact_variances=True):
            models = [Model(x, y, matern(lengthscale=length)).to("cuda") for length in (0.2, 0.3, 0.4)]
            predictions = [model(x[:2].to("cuda")) for model in models]
            gc.collect()
            kept = [f for own in gc.get_objects() if type(own) is Partition for f in own.factors.values()]
            size = sum(factor.triangle.numel() * factor.triangle.element_size() for factor in kept)
            return size, torch.stack([prediction.variance.cpu() for prediction in predictions])

    each = 3 * 600 * 100 * 4
    (tight, answers), (roomy, expected) = second_solves(2 * each), second_solves(4 * each)
    assert each < tight <= 2 * each < roomy and relative(answers, expected) < 1e-6


@needs_triton
@torch.no_grad()
def test_local_models_on_a_gpu_give_the_variances_of_those_on_the_cpu():
    model, test = Model(*data(1500)), torch.rand(99, 3).double()
    with adasap(min_size=0, tolerance=1e-6):
        expected = model(test).variance
    with machine_with(1, memory=1 << 30), adasap(min_size=0, tolerance=1e-6) as run:
        found = copy.deepcopy(model).to("cuda")(test.to("cuda")).variance.cpu()
    assert run.variance_reports[0].converged and (found / expected - 1).abs().max() < 0.02


def test_the_model_refuses_what_the_devices_would():
    with machine_with(0) as machine:
        here, there = torch.ones(3), torch.ones(3, device="cuda:1")
        for mistake in (lambda: here + there, there.numpy, here.to("mps").double, lambda: here[there.long()]):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()
        machine.counts.clear()
        assert float((there * 2).sum()) == 6 and +machine.counts == {named("cuda:1"): 2, "waits": 1}


def test_a_copy_to_one_gpu_opens_no_context_on_another():
    with machine_with(2, triton=False) as machine:
        assert send(torch.ones(3), named(1)).device == named(1)
    assert [name for name in machine.counts if "pinned" in str(name)] == ["pinned under cuda:1"]
