"""The `backend` option, the trials of a back end at first use, and the command that checks them all."""

import sys
import warnings

import pytest
from gpytorch import kernels
from linear_operator.utils.warnings import PerformanceWarning
from placement import machine_with
from reference import data, matern, noisy, residuals

from gpytorch_adasap import AdasapLinearOperator, __main__
from gpytorch_adasap.backends import _checked, _choice
from gpytorch_adasap.backends._torch import TorchBackend, formula_backend


@pytest.fixture(autouse=True)
def untried(monkeypatch):
    monkeypatch.setattr(_checked, "_reported", set())
    _checked._fault.cache_clear()
    yield
    _checked._fault.cache_clear()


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


@pytest.mark.parametrize("is_wrong", [False, True])
def test_the_command_fails_on_a_mismatch(monkeypatch, capsys, is_wrong):
    pytest.importorskip("triton")
    monkeypatch.setattr(_choice, "KeOpsBackend", stand_in(lambda _: is_wrong))
    monkeypatch.setattr(__main__, "_ROWS", 48)
    monkeypatch.setattr(__main__, "_TIMED_ROWS", [64, 128])
    with machine_with(2):
        assert __main__._main() == is_wrong
    output = capsys.readouterr().out
    assert output.count("entries a second") == 6 - is_wrong and "triton  on cuda:0, cuda:1: right" in output
    assert ("keops   on cuda:0: FAILED" in output) == is_wrong
