import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from kernel_cases import CPU, EVERY_PROFILE, embedded, formula_of, scrambled
from processes import python
from reference import relative

from gpytorch_adasap.backends._choice import choose_backend
from gpytorch_adasap.backends._keops import KeOpsBackend
from gpytorch_adasap.backends._keops_guard import calling_keops
from gpytorch_adasap.backends._protocol import source_groups
from gpytorch_adasap.kernels._formula import evaluate

filelock = pytest.importorskip("filelock")


def test_every_profile_in_cpu_mode():
    pytest.importorskip("pykeops")
    formula, coefficients = formula_of(*EVERY_PROFILE)
    points, out = torch.randint(4, (90, formula[-1][-1].stop)).double() / 4, torch.zeros(3, 90).double()
    KeOpsBackend(formula, coefficients).multiplier(points, torch.float64)(
        out, points, rhs := torch.randn(90, 3).double(), 0.0
    )
    assert relative(out.T, evaluate(formula, coefficients, points, points) @ rhs) < 1e-10


@pytest.mark.slow
def test_a_wide_product_and_its_gradient_pass_their_trials_in_cpu_mode():
    pytest.importorskip("pykeops")
    function, b, coefficients = embedded(scrambled("matern32"), torch.rand(4301, 4).double())
    a, left, right = b[:70], torch.randn(70, 3).double(), torch.randn(4301, 3).double()
    results = []
    for name in ("keops", "numba"):
        backend, out = choose_backend(function, coefficients, CPU, name=name), torch.zeros(3, 70).double()
        backend.multiplier(a, torch.float64)(out, b, right, 0.0)
        results.append((out, *backend.gradient(a, b, left, right, torch.float64, 0.0)))
        assert backend.name == name
    assert all(relative(*pair) < 1e-9 for pair in zip(*results, strict=True))


@pytest.mark.parametrize("targets", [1, 448, 4000, 10**8])
def test_groups_of_sources_fit_a_grid_and_take_little_memory(targets):
    groups = source_groups(targets, 3 * 10**8)
    assert 1 <= groups <= 1024 and groups * targets <= max(targets, 1 << 16)


def test_one_thread_calls_keops_and_one_process_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("KEOPS_CACHE_FOLDER", str(tmp_path / "keops"))
    lock, entered = filelock.FileLock(tmp_path / "gpytorch_adasap_keops.lock", timeout=0), threading.Event()

    def second_call():
        with calling_keops(CPU, tmp_path), lock:  # Compiled by now, so the folder is free.
            entered.set()

    with ThreadPoolExecutor(1) as pool:
        with calling_keops(CPU, tmp_path):
            later = pool.submit(second_call)
            with pytest.raises((filelock.Timeout, RuntimeError)):
                lock.acquire()
            assert not entered.wait(0.2)
        later.result()
    assert entered.is_set()


def test_keops_runs_on_its_device_and_after_the_current_stream(tmp_path, monkeypatch):
    monkeypatch.setenv("KEOPS_CACHE_FOLDER", str(tmp_path / "keops"))
    monkeypatch.setattr(torch, "cuda", cuda := mock.MagicMock())
    with calling_keops(gpu := torch.device("cuda", 1), tmp_path):
        cuda.work()
    steps = [name for name, *_ in cuda.mock_calls]
    order = ["device().__enter__", "default_stream().wait_stream", "stream().__enter__", "work"]
    order += ["default_stream().synchronize", "device().__exit__"]
    assert [step for step in steps if step in order] == order and cuda.device.call_args.args == (gpu,)


def test_keops_is_first_imported_under_the_lock(tmp_path, monkeypatch):
    """A stand-in for KeOps tries for the lock as it is imported."""
    monkeypatch.setenv("KEOPS_CACHE_FOLDER", str(tmp_path / "keops"))
    (tmp_path / "pykeops.py").write_text(
        "import filelock\n"
        "try:\n"
        "    filelock.FileLock('gpytorch_adasap_keops.lock').acquire(0)\n"
        "except (filelock.Timeout, RuntimeError):\n"
        "    print('held')\n"
    )
    assert "held" in python("-c", "import gpytorch_adasap", folder=tmp_path)
