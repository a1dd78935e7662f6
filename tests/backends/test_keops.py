import sys

import pytest
import torch
from kernel_cases import CPU, embedded, scrambled
from reference import relative

from gpytorch_adasap.backends import _keops
from gpytorch_adasap.backends._choice import choose_backend


@pytest.mark.parametrize("name", ["matern32", "product", "linear"])
def test_keops_formulas_in_cpu_mode(name):
    pytest.importorskip("pykeops")
    function, points, coefficients = embedded(scrambled(name), torch.rand(90, 4).double())
    left, right = torch.randn(2, 90, 3).double()
    results = []
    for backend in (
        _keops.KeOpsBackend(function.formula, coefficients),
        choose_backend(function, coefficients, CPU),
    ):
        out = torch.zeros(3, 90).double()
        backend.multiplier(points, torch.float64)(out, points, right, 0.0)
        results.append((out, *backend.gradient(points, points, left, right, torch.float64, 0.0)))
    assert relative(results[0][0].T, function.evaluate(coefficients, points, points) @ right) < 1e-10
    assert all(relative(*pair) < 1e-9 for pair in zip(*results, strict=True))


def test_broken_keops_warns_once_and_falls_back(monkeypatch):
    monkeypatch.setitem(sys.modules, "pykeops.torch", None)
    monkeypatch.setattr(_keops, "_failures", [])
    works = _keops.keops_works.__wrapped__
    with pytest.warns(RuntimeWarning, match="KeOps is missing or broken") as caught:
        assert not works(CPU) and not works(CPU)
    assert len(caught) == 1
