"""Triton reads its mode when it is imported, so these get a process each: python triton_checks.py NAME."""

import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import torch
from kernel_cases import EVERY_PROFILE, formula_of
from reference import Model, assert_accurate, data, posterior, relative

from gpytorch_adasap import adasap
from gpytorch_adasap.kernels._formula import evaluate

DTYPES = (torch.float32, torch.float64)


def compare(terms, height, length, width, with_gradient=True, device="cpu"):
    from gpytorch_adasap.backends.triton._backend import TritonBackend

    formula, coefficients = formula_of(*terms)
    features = formula[-1][-1].stop
    # On a grid, so that some points coincide and some categories are equal.
    a, b = (torch.randint(4, (size, features)).double() / (4 + features // 4) for size in (height, length))
    left, right = torch.randn(height, width).double(), torch.randn(width, length).double().T
    a, b, left, right, coefficients = (tensor.to(device) for tensor in (a, b, left, right, coefficients))
    kernel = evaluate(formula, coefficients.requires_grad_(), a.requires_grad_(), b)
    slopes = torch.autograd.grad((left * (kernel @ right)).sum(), (a, coefficients), materialize_grads=True)
    backend = TritonBackend(formula, coefficients.detach())
    for dtype, bound in zip(DTYPES, (2e-5, 1e-12), strict=True):
        out = a.new_ones(width, height)
        backend.multiplier(a, dtype)(out, b, right, 0.0)
        assert relative(out.T, 1 + kernel @ right) < bound, (terms, dtype)
        if with_gradient:
            blocks = backend.blocks(torch.stack([a, a.flip(0)]), torch.stack([b, b]), dtype)
            assert relative(blocks, torch.stack([kernel, kernel.flip(0)])) < bound, (terms, dtype)
            found = backend.gradient(a, b, left, right, dtype, 0.0)
            assert relative(*(torch.cat([g.flatten() for g in own]) for own in (found, slopes))) < bound, (
                terms
            )
    if device != "cpu" or length * width < 30 or width == 17:  # The interpreter takes each source by itself.
        out = a.new_ones(width, height)
        backend.compensated_multiplier(a)(out, b, right, 0.0)
        assert relative(out.T, 1 + kernel @ right) < 2e-12, terms


def compare_compensated_entries(device="cpu"):
    """Each entry by itself, from points that coincide or differ in their last digits to those far apart."""
    from gpytorch_adasap.backends.triton._backend import TritonBackend

    b = 3 + torch.rand(2, 3).double()
    distances = torch.cat([torch.zeros(1), torch.logspace(-9, 2, 300), torch.tensor([1e30])]).double()
    a, b = (b[0] + distances[:, None] * torch.randn(302, 3).double()).to(device), b.to(device)
    for terms in (
        [[(0, 3, 0)]],
        [[(1, 3, 0)]],
        [[(2, 3, 0)]],
        [[(3, 3, 0)]],
        [[(0, 1, 0), (3, 1, 0)], [(2, 1, 0)]],
    ):
        formula, coefficients = formula_of(*terms)
        out, coefficients = a.new_zeros(2, len(a)), coefficients.to(device)
        TritonBackend(formula, coefficients).compensated_multiplier(a)(out, b, torch.eye(2).to(b), 0.0)
        exact = evaluate(formula, coefficients, a, b)
        assert (out.T - exact).abs().max() < 1e-12 * exact.max(), (terms, (out.T - exact).abs().max())


def _fuse_multiply_adds():
    """Triton's interpreter rounds the product, which no GPU does."""
    from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

    def fused(_, x, y, z):
        return TensorHandle((x.data.astype("f8") * y.data + z.data).astype(z.data.dtype), z.dtype.scalar)

    InterpreterBuilder.create_fma = fused


def formulas():
    _fuse_multiply_adds()
    compare_compensated_entries()
    for factor in (factor for term in EVERY_PROFILE for factor in term):
        compare([[factor]], 9, 13, 2)
    compare(EVERY_PROFILE, 9, 5, 3)
    for width in (8, 33):
        compare([[(0, 3, 0)]], 67, 35, width, with_gradient=False)
    print("triton")


def shapes():
    _fuse_multiply_adds()
    compare(EVERY_PROFILE, 35, 19, 3)
    compare([[(3, 101, 0)]], 33, 17, 1)
    compare([[(3, 17, 0)]], 5, 2051, 19, with_gradient=False)  # By blocks.
    for width in (1, 16, 17, 64, 65, 128, 131):
        compare([[(0, 3, 0)]], 67, 35, width, with_gradient=width == 17)
    compare([[(2, 1, 0)]], 1, 4099, 1)  # Groups of sources, each of several spans.
    model, test = Model(*data(48, 2)), torch.rand(10, 2).double()
    with adasap(min_size=0, backend="triton", num_variance_samples=16) as run:
        found = model(test)
    assert_accurate(found, *posterior(model, test))
    print(*{report.backend for report in run.reports})


def _resources(kernel):
    """Registers a thread, and the bytes of its stack, which is where registers spill to."""
    import triton

    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    return tuple(map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()))


def _compile(capability, terms):
    """Every call that one model can make, through Triton's own launcher but for the launch."""
    import triton
    from triton.backends.compiler import GPUTarget

    from gpytorch_adasap.backends.triton import _compensated, _gradient, _products
    from gpytorch_adasap.backends.triton._backend import TritonBackend

    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.driver.set_active(driver)
    compiled = {}

    def compile_only(function, *arguments, **options):
        kernel = triton.JITFunction.run(function, *arguments, **options | {"warmup": True})
        compiled[kernel.hash] = kernel, arguments[1].dtype, options.get("COLUMNS", "")

    for function in (
        _products.product,
        _products.blocks,
        _compensated.compensated_product,
        _gradient.gradient,
        _gradient.lone_gradient,
    ):
        function.run = partial(compile_only, function)
    backend = TritonBackend(*(formula := formula_of(*terms)))
    for dtype in DTYPES:
        for height, length, width in (
            (1, 1, 1),
            (64, 4096, 2),
            (99, 33, 9),
            (17, 5000, 17),
            (32, 7, 64),
            (5, 5, 300),
        ):
            a, b = (
                torch.ones(height + 1, formula[0][-1][-1].stop).double()[1:],
                torch.ones(length, formula[0][-1][-1].stop),
            )
            left, right = torch.ones(height, width).double(), torch.ones(length, width).double()
            backend.multiplier(a, dtype)(left.T.contiguous(), b, right, 0.0)
            backend.compensated_multiplier(a)(left.T.contiguous(), b, right, 0.0)
            backend.block(a, b, dtype)
            backend.gradient(a, b, left, right, dtype, 0.0)
    assert len(compiled) <= 13
    return compiled.values()


FORMULAS = {
    "rbf": [[(0, 8, 0)]],
    "unrolled": [[(3, 16, 0)]],
    "matern": [[(3, 100, 0)]],
    "sum": [[(0, 2, 0), (2, 3, 0)], [(4, 2, 0)]],
    "every": EVERY_PROFILE,
}


def compilation(*names):
    for name in names or FORMULAS:
        for capability in (90,) if name == "every" else (80, 90):
            for kernel, dtype, columns in _compile(capability, FORMULAS[name]):
                # Only the tiles that make up for its lost digits may use TF32.
                assert ("tf32" in kernel.asm["ptx"]) == (dtype == torch.float32 and (columns or 0) >= 32)
                print(
                    name,
                    f"sm_{capability}",
                    kernel.name,
                    dtype,
                    columns or "-",
                    *_resources(kernel),
                    flush=True,
                )


if __name__ == "__main__":
    torch.manual_seed(0)
    globals()[sys.argv[1]](*sys.argv[2:])
