import os
import socket
import subprocess
import sys

import pytest
import ranks
import torch
from reference import log_likelihood, posterior, relative

from gpytorch_adasap import adasap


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
    [("everything", 3, ranks.problem), ("near_linear", 2, ranks.crowded)],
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
