"""The `backend` option, the trials of a back end at first use, and the command that checks them all."""

import sys
import warnings

import pytest
import torch
from gpytorch import kernels
from linear_operator.utils.warnings import PerformanceWarning
from placement import machine_with
from reference import data, matern, noisy, residuals

from gpytorch_adasap import AdasapLinearOperator, __main__
from gpytorch_adasap.backends import _checked, _choice
from gpytorch_adasap.backends._torch import TorchBackend, formula_backend
from gpytorch_adasap.diagnosis import _jobs


@pytest.fixture(autouse=True)
def untried(monkeypatch):
    monkeypatch.setattr(_checked, "_reported", set())
    _checked.fault_in.cache_clear()
    yield
    _checked.fault_in.cache_clear()


def solved_by(kernel=None, columns=1, **options):
    kernel, (x, y) = (kernel or matern()).double(), data(200)
    operator, rhs = AdasapLinearOperator.from_kernel(kernel, x, 0.1, **options), y[:, None].repeat(1, columns)
    assert residuals(noisy(kernel, x, 0.1), operator.solve(rhs), rhs).max() < 1.02e-3
    return operator.reports[0].backend


def stand_in(is_wrong):
    """For KeOps. Products for which `is_wrong(rhs)` holds are off by as much as TF32 would make them."""

    class StandIn(TorchBackend):
        name = "keops"

        def _accumulate(self, targets, out, sources, rhs, *sizes):
            super()._accumulate(targets, out, sources, rhs * (1.001 if is_wrong(rhs) else 1), *sizes)

    return lambda formula, values: StandIn(formula_backend(formula, values)._evaluate, values)


def test_a_named_back_end_serves_where_it_can():
    assert solved_by(backend="torch") == "torch" and solved_by(backend="auto") == "numba"
    with pytest.warns(PerformanceWarning, match="triton back end cannot evaluate .* on cpu"):
        assert solved_by(backend="triton") == "numba"
    with pytest.warns(PerformanceWarning, match="numba back end cannot evaluate Piecewise"):
        assert solved_by(kernels.PiecewisePolynomialKernel(), backend="numba") == "torch"
    with pytest.raises(ValueError, match="backend"):
        solved_by(backend="cuda")


def test_only_the_variant_that_disagrees_is_replaced(monkeypatch):
    monkeypatch.setattr(_choice, "KeOpsBackend", stand_in(lambda rhs: rhs.shape[1] > 1))
    assert solved_by(backend="keops") == "keops"
    with pytest.warns(RuntimeWarning, match="keops back end .* disagreed with torch") as caught:
        assert "torch" in solved_by(columns=3, backend="keops")
    assert len(caught) == 1


@pytest.mark.parametrize("has_keops", [True, False])
def test_gpus_without_triton(monkeypatch, has_keops):
    monkeypatch.setitem(sys.modules, "gpytorch_adasap.backends.triton._backend", None)
    monkeypatch.setattr(_choice, "KeOpsBackend", stand_in(lambda _: False) if has_keops else None)
    with machine_with(2, triton=False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert solved_by(devices="all") == ("keops" if has_keops else "torch")
    first, second = (str(warning.message) for warning in caught)
    assert "triton back end is missing or broken on cuda:0 (ModuleNotFoundError" in first
    assert ("take turns" if has_keops else "keops back end is missing") in second


@pytest.fixture
def small_command(monkeypatch):
    pytest.importorskip("triton")
    sizes = {
        "_backends._ROWS": 48,
        "_problems._TIMED_ROWS": [64],
        "_jobs._JOB_ROWS": 150,
        "_jobs._SOLVED_ROWS": [128],
    }
    for name, size in sizes.items():
        monkeypatch.setattr(f"gpytorch_adasap.diagnosis.{name}", size)


def test_the_command_makes_every_check_and_fails_on_a_mismatch(monkeypatch, capsys, small_command):
    monkeypatch.setattr(_choice, "KeOpsBackend", stand_in(lambda _: True))
    with machine_with(2):
        assert __main__._main() == 1
    output = capsys.readouterr().out
    assert "keops   on cuda:0: FAILED" in output and output.endswith("1 of the checks FAILED.\n"), output
    assert output.count("billion entries a second") == 5 and "triton  on cuda:0, cuda:1: right" in output
    for part in (
        "compensated product: ",
        "float64 block: ",
        "512×8/128: ",
        "variances within",
        "on all 2: 128 rows",
    ):
        assert part in output and "failed" not in output


def test_the_command_passes_on_a_cpu_unless_its_job_is_wrong(monkeypatch, capsys, small_command):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert __main__._main() == 0 and capsys.readouterr().out.endswith("All checks passed.\n")
    monkeypatch.setattr(_jobs, "_exact", lambda _, points: (points[:, 0] * 0, points[:, 0] ** 0))
    with pytest.raises(RuntimeError, match="means within"):
        list(_jobs.job_lines([torch.device("cpu")]))
