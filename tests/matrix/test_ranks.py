import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
import ranks
import torch
from optimum import shortfall
from placement import CPU, machine_with, named
from reference import log_likelihood, posterior, relative

from gpytorch_adasap import adasap
from gpytorch_adasap.context._options import Options
from gpytorch_adasap.context._scope import Scope


def launch(scenario, count, folder):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    commands = [
        [sys.executable, ranks.__file__, scenario, str(rank), str(count), folder] for rank in range(count)
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback}
    processes = [
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) for command in commands
    ]
    try:
        return [(process.communicate(timeout=240)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def results_of(scenario, count, folder):
    for errors, code in launch(scenario, count, folder):
        assert code == 0, errors
    return [torch.load(folder / f"result{rank}") for rank in range(count)]


@pytest.mark.parametrize(
    ("scenario", "count", "problem"),
    [
        ("everything", 3, ranks.problem),
        ("near_linear", 2, ranks.crowded),
        pytest.param("on_one_gpu", 2, ranks.problem, marks=[pytest.mark.gpu, pytest.mark.hardware]),
    ],
)
def test_ranks_agree_despite_their_seeds(scenario, count, problem, tmp_path):
    first, *others = results_of(scenario, count, tmp_path)
    assert all(torch.allclose(first[key], other[key], rtol=1e-9, atol=0) for other in others for key in first)
    model, test = problem()
    (mean, covariance), value = posterior(model, test), log_likelihood(model)
    gradient = torch.cat([part.flatten() for part in torch.autograd.grad(value, list(model.parameters()))])
    assert all(relative(first[name], mean) < 5e-3 for name in first.keys() & {"mean", "paper", "pcg"})
    assert relative(first["variance"], covariance.diagonal()) < 1e-2
    assert abs(first["value"] - value) < 0.01 and relative(first["gradient"], gradient) < 0.05


def test_ranks_save_one_file_and_all_load_it(tmp_path):
    mean, covariance = posterior(*ranks.problem())
    for result in results_of("saving", 2, tmp_path):
        assert relative(result["mean"], mean) < 0.01 and not result["solves"]
        assert relative(result["variance"], covariance.diagonal()) < 1e-6


@pytest.mark.slow
def test_ranks_fit_the_same_model(tmp_path):
    (first, second), model = results_of("fits", 2, tmp_path), ranks.unfitted()
    for name, state in first.items():
        model.load_state_dict(state)
        assert all(map(torch.equal, state.values(), second[name].values())) and shortfall(model, 8) < 0.003


@pytest.mark.slow
def test_a_step_takes_one_collective_and_a_silent_rank_times_out(tmp_path):
    first, second = results_of("relay", 2, tmp_path)
    assert first["collectives"] == second["collectives"] == 1
    assert relative(first["relayed"], first["plain"]) < 1e-4 and "lost contact" in first["timeout"]


@pytest.mark.parametrize(
    ("config", "devices", "launch_variables", "shards", "messages"),
    [
        ("cuda:nccl", None, {"LOCAL_RANK": 3}, ["cpu"], 3),  # As with no named back end.
        ("cuda:nccl", None, {}, ["cpu"], 1),
        ("cuda:nccl", "all", {"LOCAL_RANK": 2, "LOCAL_WORLD_SIZE": 4}, [2], 2),
        ("cuda:nccl", "all", {"LOCAL_RANK": 1, "LOCAL_WORLD_SIZE": 2}, [2, 3], 2),
        ("cpu:gloo,cuda:nccl", None, {"LOCAL_RANK": 3}, ["cpu"], "cpu"),
        ("cpu:gloo,cuda:nccl", (named(3),), {}, [3], 3),
    ],
)
def test_each_rank_keeps_to_its_own_gpus(monkeypatch, config, devices, launch_variables, shards, messages):
    for name in ("LOCAL_RANK", "LOCAL_WORLD_SIZE"):
        monkeypatch.delenv(name, raising=False)
    for name, value in launch_variables.items():
        monkeypatch.setenv(name, str(value))
    seen = []

    def all_reduce(tensor, **_):
        seen.append((tensor.device, machine.current if tensor.is_cuda else CPU))
        return SimpleNamespace(wait=lambda: None)

    group = {"get_rank": lambda *_: 5, "get_world_size": lambda *_: 8, "get_backend_config": lambda _: config}
    for name, function in (group | {"all_reduce": all_reduce}).items():
        monkeypatch.setattr(torch.distributed, name, function)
    with machine_with(4, triton=False) as machine:
        own = Scope(Options._holding({"devices": devices, "process_group": object()})).shards_for(CPU)
        assert own.devices == tuple(map(named, shards)) and own.all_reduce(torch.ones(2)).device == CPU
    assert seen == [(named(messages),) * 2]


def test_ranks_that_differ_get_an_error(tmp_path):
    for messages in results_of("mismatches", 2, tmp_path):
        causes = ["options", "inputs", "right hand sides", "hyperparameters"]
        assert all(
            f"The {cause} on rank 1 differ" in text for cause, text in zip(causes, messages, strict=True)
        )


def test_a_killed_rank_ends_the_other(tmp_path):
    (errors, code), (_, killed) = launch("killed", 2, tmp_path)
    assert killed == -9 and code == 1 and "lost contact with another rank" in errors


def test_a_killed_solve_resumes(tmp_path):
    assert launch("killed_with_checkpoint", 1, tmp_path)[0][1] == -9
    passes = []
    for path in ("solve", "fresh"):
        model, test = ranks.problem()
        with adasap(min_size=0, tolerance=1e-7, checkpoint=tmp_path / path) as run:
            found = model(test).mean
        assert relative(found, posterior(model, test)[0]) < 1e-5
        passes.append(run.reports[0].passes)
    assert passes[0] < passes[1] - 2


@pytest.mark.parametrize("gpus", [1, 2])
def test_more_ranks_than_gpus_is_named_as_the_cause(monkeypatch, gpus):
    def all_reduce(*_, **__):
        raise RuntimeError("NCCL error: Duplicate GPU detected : rank 0 and rank 1 both on CUDA device")

    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    group = {
        "get_rank": lambda *_: 1,
        "get_world_size": lambda *_: 4,
        "get_backend_config": lambda _: "cuda:nccl",
    }
    for name, function in (group | {"all_reduce": all_reduce}).items():
        monkeypatch.setattr(torch.distributed, name, function)
    scope = Scope(Options._holding({"devices": "all", "process_group": object()}))
    with machine_with(gpus, triton=False), pytest.raises(ValueError, match="one rank on each GPU"):
        scope.shards_for(CPU).all_reduce(torch.ones(2))
