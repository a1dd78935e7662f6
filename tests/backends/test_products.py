import numpy as np
import pytest
import torch
from gpytorch import kernels
from kernel_cases import ALL, COMPILED, CPU, embedded, scrambled
from reference import dense, matern, rbf, relative

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.backends._choice import choose_backend
from gpytorch_adasap.backends._kdtree import KdTree
from gpytorch_adasap.backends._torch import TorchBackend
from gpytorch_adasap.backends.cpu._backend import CpuBackend

pytestmark = pytest.mark.usefixtures("threaded")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ALL)
def test_products_and_gradients_match_gpytorch(name, dtype):
    kernel, x = scrambled(name).to(dtype), torch.rand(203, 4, dtype=dtype, requires_grad=True)
    left, right = torch.randn(2, 203, 7, dtype=dtype)
    product = AdasapLinearOperator.from_kernel(kernel, x, 0.0) @ right
    gradients = torch.autograd.grad((left * product).sum(), [x, *kernel.parameters()])
    x = x.detach().double().requires_grad_()
    expected = kernel.double()(x, x + 0.0 * x).to_dense() @ right.double()
    wanted = torch.autograd.grad((left * expected).sum(), [x, *kernel.parameters()])
    bound = 3e-5 if dtype == torch.float32 else 1e-6
    assert relative(product, expected) < bound
    assert relative(*(torch.cat([g.flatten() for g in found]) for found in (gradients, wanted))) < bound


@pytest.mark.parametrize("name", ALL)
def test_back_end_is_chosen_by_exact_type(name):
    function, _, coefficients = embedded(scrambled(name), torch.rand(5, 4).double())
    kind = CpuBackend if name in COMPILED else TorchBackend
    assert isinstance(choose_backend(function, coefficients, CPU), kind)


@pytest.mark.parametrize("twin", ["RBFKernel", "MaternKernel", "PeriodicKernel"])
def test_keops_twins_take_the_fast_path(twin):
    x = torch.rand(50, 2).double()
    function, points, coefficients = embedded(getattr(kernels.keops, twin)().double(), x)
    backend = choose_backend(function, coefficients, CPU)
    assert isinstance(backend, CpuBackend)
    assert relative(backend.block(points, points, torch.float64), dense(getattr(kernels, twin)(), x)) < 1e-7


@pytest.mark.parametrize("seed", range(20))
def test_any_shape_and_scale(seed):
    rng = np.random.default_rng(seed)
    rows, columns, width, dims = rng.integers(1, [300, 1500, 12, 70])
    kernel = matern([0.5, 1.5, 2.5][seed % 3], 10 ** rng.uniform(-2, 2)).double()
    x, rhs = torch.randn(rows + columns, dims).double(), torch.randn(columns, width).double()
    function, points, coefficients = embedded(kernel, x)
    backend, expected = choose_backend(function, coefficients, CPU), dense(kernel, x[:rows], x[rows:]) @ rhs
    for dtype, bound in ((torch.float32, 1e-4), (torch.float64, 1e-9)):
        out = torch.zeros(width, rows).double()
        backend.multiplier(points[:rows], dtype)(out, points[rows:], rhs, 1e-14)
        assert (out.T - expected).abs().max() < bound * (1 + expected.abs().max())


@pytest.mark.parametrize("name", ["rbf", "matern12", "matern32", "matern52", "product", "periodic"])
def test_skipped_entries_stay_under_their_bound(name):
    function, points, coefficients = embedded(scrambled(name), 40 * torch.rand(2000, 4).double())
    points = points[KdTree.build(points.numpy(), 64).order]
    backend, ones = choose_backend(function, coefficients, CPU), torch.ones(2000, 1).double()
    exact = function.evaluate(coefficients, points, points)
    out = torch.zeros(1, 2000).double()
    backend.multiplier(points, torch.float64)(out, points, ones, 1e-4)
    lost = exact.sum(1) - out[0]
    assert lost.max() > 1e-10, "nothing was skipped"
    assert (lost <= (exact * (exact < 1e-4)).sum(1) + 1e-10).all()


def test_a_sum_skips_only_what_every_term_finds_negligible():
    kernel = (matern(1.5, 0.5, active_dims=[0]) + rbf(1.0, active_dims=[1]) * matern(0.5, 9.0)).double()
    function, points, coefficients = embedded(kernel, 60 * torch.rand(1500, 2).double())
    points = points[KdTree.build(points.numpy(), 64).order]
    backend, sources = choose_backend(function, coefficients, CPU), points[700:740]
    exact, out = function.evaluate(coefficients, sources, points), torch.zeros(40, 1500).double()
    backend.multiplier(points, torch.float64)(out, sources, torch.eye(40), 1e-4)
    assert (out == 0).any() and (out - exact).abs().max() < 1e-4


@pytest.mark.parametrize("dims", [1, 2])
def test_float32_products_keep_their_digits_far_from_the_origin(dims):
    x = torch.rand(3000, dims).double()
    function, points, coefficients = embedded(matern(1.5, 0.01 ** (1 / dims)).double(), x)
    points = points[KdTree.build(points.numpy(), 64).order] + 1e4
    backend, rhs = choose_backend(function, coefficients, CPU), torch.randn(3000, 2).double()
    shuffled, out = torch.randperm(3000), torch.zeros(2, 3000).double()
    backend.multiplier(points, torch.float32)(out, points[shuffled], rhs, 1e-12)
    assert relative(out.T, function.evaluate(coefficients, points, points[shuffled]) @ rhs) < 1e-6


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("spread", [1, 30])
def test_inner_products_stay_within_the_rounding_allowed(nu, spread):
    function, points, coefficients = embedded(matern(nu, 1.0).double(), spread * torch.rand(700, 6).double())
    points = points[KdTree.build(points.numpy(), 64).order]
    multiply = choose_backend(function, coefficients, CPU).multiplier(points, torch.float32)
    exact, (fine, coarse) = (
        function.evaluate(coefficients, points[:90], points),
        torch.zeros(2, 90, 700).double(),
    )
    multiply(fine, points[:90], torch.eye(90), 0.0)
    multiply(coarse, points[:90], torch.eye(90), 0.0, 1e-5)
    assert (coarse - exact).abs().max() < 1e-5
    assert spread > 1 or torch.equal(fine, coarse) == (nu == 0.5)


@pytest.mark.parametrize("seed", range(16))
def test_compiled_factors_match_cholesky(seed):
    rng, dtype = np.random.default_rng(seed), (torch.float32, torch.float64)[seed // 8]
    count, sizes = rng.integers(150) * (seed % 3 > 0), rng.integers(1, 200, rng.integers(1, 5)).tolist()
    kernel, x = (
        scrambled(list(COMPILED)[seed % len(COMPILED)]),
        3 * torch.rand(count + 200 * len(sizes), 4).double(),
    )
    function, points, coefficients = embedded(kernel, x)
    noise = 0.05 + torch.rand(len(x)).double()
    matrix = dense(kernel, x) + noise.diag()
    pivot_factor = torch.linalg.cholesky(matrix[:count, :count])
    factorise = choose_backend(function, coefficients, CPU).factoriser(
        points[:count], pivot_factor, 200, dtype
    )
    found = factorise(points[count:].view(len(sizes), 200, -1), noise[count:].view(-1, 200), sizes)
    for index, (size, factor) in enumerate(zip(sizes, found, strict=True)):
        rows = torch.cat([torch.arange(count), count + 200 * index + torch.arange(size)])
        expected = torch.linalg.cholesky(matrix[rows][:, rows])[count:, count:]
        assert relative(factor, expected) < (1e-4 if dtype == torch.float32 else 1e-6)


def test_float32_diagonal_is_exact():
    function, points, coefficients = embedded(kernels.MaternKernel(0.5), 100 * torch.randn(100, 5))
    assert (
        choose_backend(function, coefficients, CPU).block(points, points, torch.float32).diagonal() == 1
    ).all()


def test_thread_count_changes_neither_the_result_nor_torch():
    operator = AdasapLinearOperator.from_kernel(rbf(), torch.rand(900, 3), 0.1)
    rhs, before, results = torch.randn(900, 2), torch.get_num_threads(), []
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            results.append(operator @ rhs)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(results[0], other) for other in results[1:])
