import gpytorch
import pytest
import torch
from kernel_cases import ALL, COMPILED, embedded, scrambled
from reference import dense, relative

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.kernels._formula_kernel import FormulaKernel


def test_kernel_that_looks_at_other_rows_is_refused():
    class White(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, **params):
            return torch.eye(len(x1), len(x2)) * torch.equal(x1, x2)

    with pytest.raises(TypeError, match="other rows"):
        AdasapLinearOperator.from_kernel(White(), torch.rand(20, 2), 0.1)


@pytest.mark.parametrize("name", ALL)
def test_a_described_kernel_has_gpytorchs_entries(name):
    kernel, x = scrambled(name), torch.rand(30, 4).double()
    function, points, coefficients = embedded(kernel, x)
    expected = dense(kernel, x)
    assert relative(function.evaluate(coefficients, points[:20], points[5:]), expected[:20, 5:]) < 1e-7
    assert relative(function.paired(coefficients, points, points.flip(0)), expected.flip(1).diagonal()) < 1e-7
    assert isinstance(function, FormulaKernel) == (name in COMPILED or name == "rq")
