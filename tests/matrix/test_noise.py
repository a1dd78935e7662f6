import pytest
import torch
from gpytorch import kernels
from reference import noisy, rbf, relative, residuals

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.matrix._noise import Noise
from gpytorch_adasap.support._rows import spread_rows


@pytest.mark.parametrize("batch", [(), (2,)])
def test_noise_acts_as_its_dense_matrix(batch):
    variances, columns = torch.rand(*batch, 6).double().requires_grad_(), torch.randn(*batch, 6, 3).double()
    noise, matrix = Noise(variances), torch.diag_embed(variances)
    root = noise.draw(torch.eye(6).double())
    assert torch.allclose(noise.multiply(columns), matrix @ columns) and torch.allclose(
        root @ root.mT, matrix
    )
    assert torch.allclose(noise.solve(columns), torch.linalg.solve(matrix, columns))
    assert torch.allclose(noise.logdet(), matrix.logdet())
    assert torch.allclose(noise.add_to(torch.ones_like(matrix)), matrix + 1)
    (slopes,) = torch.autograd.grad((columns.cos() * (matrix @ columns)).sum(), variances)
    assert torch.allclose(noise.gradients(columns.cos(), columns)[0], slopes)


@pytest.mark.parametrize("tasks", [2, 3, 4, 6])
@pytest.mark.parametrize("size", [256, 768, 24_576])
def test_spread_rows_meet_every_task(size, tasks):
    rows = spread_rows(size, 32)
    assert len(set(rows)) == len(rows) <= 32 and rows.max() < size and len(set(rows % tasks)) == tasks


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("variances", [[1e-4, 100], [100, 1e-4], [1e-4, 1e-4, 1e-4, 100]], ids=str)
def test_tasks_of_very_different_scale(variances, backend):
    kernel = kernels.MultitaskKernel(rbf(0.7).base_kernel, len(variances)).double()
    kernel.task_covar_module.covar_factor.data.zero_()
    kernel.task_covar_module.var = torch.tensor(variances).double()
    x = torch.rand(512 // len(variances), 2).double()
    matrix, operator = (
        noisy(kernel, x, 1e-5),
        AdasapLinearOperator.from_kernel(kernel, x, 1e-5, backend=backend),
    )
    rhs = matrix @ torch.randn(512, 1).double()
    with torch.no_grad():
        assert relative(operator.logdet(), matrix.logdet()) < 2e-3
        assert residuals(matrix, operator.solve(rhs), rhs) < 1e-3 and operator.reports
