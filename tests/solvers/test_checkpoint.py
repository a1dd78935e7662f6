import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch.kernels import SpectralMixtureKernel
from reference import data, matern, noisy, residuals

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.solvers import _checkpoint


def solve(path, x, *targets):
    matrix = noisy(matern(), x, 0.1)
    with adasap(min_size=0, checkpoint=path) as run:
        for y in targets:
            weights = matern().double()(x).add_jitter(0.1).solve(y)
            assert residuals(matrix, weights, y) < 1.02e-3
    return [report.passes for report in run.reports]


def test_several_solves_do_not_collide(tmp_path, monkeypatch):
    monkeypatch.setattr(_checkpoint, "_LEAST_SECONDS", 0)
    x, y = data(300)
    assert min(solve(tmp_path / "run", x, y, y.cos(), y.exp())) > 1
    assert len(list(tmp_path.iterdir())) == 3
    assert solve(tmp_path / "run", x, y, y.exp(), y.cos()) == [1, 1, 1]


def test_another_problems_file_is_kept_with_a_warning(tmp_path):
    (x, y), path = data(300), tmp_path / "run"
    solve(path, x, y)
    before = path.read_bytes()
    with pytest.warns(RuntimeWarning, match="another problem"):
        assert solve(path, x.flip(0), y)[0] > 1
    assert path.read_bytes() == before


def rewritten(path, **changes):
    with np.load(path) as archive:
        content = dict(archive) | changes
    with open(path, "wb") as file:
        np.savez(file, **content)


DAMAGE = {
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
    "empty": (lambda path: path.write_bytes(b""), "truncated"),
    "text": (lambda path: path.write_text("my notes"), "not a checkpoint"),
    "model": (lambda path: torch.save({"weights": torch.ones(3)}, path), "not a checkpoint"),
    "pickle": (lambda path: rewritten(path, weights=np.array([Path()], dtype=object)), "damaged"),
    "newer": (lambda path: rewritten(path, version=2), "newer release"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_unusable_files_are_an_error_and_stay_intact(kind, tmp_path):
    (x, y), path, (damage, message) = data(200), tmp_path / "run", DAMAGE[kind]
    solve(path, x, y)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(path, x, y)
    assert path.read_bytes() == before


def test_a_failed_save_keeps_the_old_file_and_the_answer(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (x, y), path = data(200), tmp_path / "run"
    solve(path, x, y)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="not saved"):
        solve(path, x, y)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_version_one_files_still_resume(tmp_path):
    x = torch.cartesian_prod(*[torch.arange(12).double() / 16] * 2)
    path = tmp_path / "run"
    path.write_bytes((Path(__file__).parents[1] / "checkpoint_v1.npz").read_bytes())
    assert solve(path, x, x.prod(1)) == [1]


def test_a_file_resumes_on_a_processor_that_rounds_differently(tmp_path):
    script = """
import sys, gpytorch, numpy, torch, gpytorch_adasap
x = torch.from_numpy(numpy.random.default_rng(0).random((400, 12), numpy.float32))
kernel = gpytorch.kernels.RQKernel(ard_num_dims=12)
kernel.raw_lengthscale.data = x[:1].clone()
operator = gpytorch_adasap.AdasapLinearOperator.from_kernel(kernel, x, 0.1, checkpoint=sys.argv[1])
operator.solve(x.sum(1).tanh() + x[:, 0].erf())
print(operator.reports[0].passes)
"""
    command = [sys.executable, "-W", "error:checkpoint", "-c", script, tmp_path / "run"]
    settings = {}, {"ATEN_CPU_CAPABILITY": "default"}
    first, second = (subprocess.check_output(command, env=os.environ | extra) for extra in settings)
    assert float(first.split()[-1]) > 3 and float(second.split()[-1]) == 1
    assert len(list(tmp_path.iterdir())) == 1


def test_rounding_does_not_make_another_problem(tmp_path):
    (x, y), path = data(300), tmp_path / "run"
    solve(path, x, y)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert solve(path, x.float().double(), y.float().double()) == [1]
    assert list(tmp_path.iterdir()) == [path]


def test_version_one_files_resume_despite_rounding_and_stay_intact(tmp_path):
    x = torch.cartesian_prod(*[torch.arange(12).double() / 16] * 2)
    path, content = tmp_path / "run", (Path(__file__).parents[1] / "checkpoint_v1.npz").read_bytes()
    path.write_bytes(content)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert solve(path, x * (1 + 1e-9), x.prod(1)) == [1]
    assert path.read_bytes() == content


def test_a_file_from_before_its_kernel_had_a_formula_resumes(tmp_path):
    x, path = torch.cartesian_prod(*[torch.arange(12).double() / 16] * 2), tmp_path / "run"
    path.write_bytes(stored := Path(__file__).with_name("mixture_by_0.1.2.npz").read_bytes())
    kernel = SpectralMixtureKernel(2, ard_num_dims=2).double()
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        operator = AdasapLinearOperator.from_kernel(kernel, x, 0.1, checkpoint=path)
        assert residuals(noisy(kernel, x, 0.1), operator.solve(x.prod(1)), x.prod(1)) < 1.02e-3
    assert operator.reports[0].passes == 1 and path.read_bytes() == stored
