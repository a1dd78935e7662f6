"""The compiled Triton kernels against float64 torch, with no other back end to stand in for them."""

import pytest
import torch
from kernel_cases import EVERY_PROFILE, formula_of
from reference import relative
from triton_checks import compare, compare_compensated_entries

from gpytorch_adasap.kernels._formula import evaluate

pytestmark = [pytest.mark.gpu, pytest.mark.hardware]


@pytest.mark.parametrize("factor", [factor for term in EVERY_PROFILE for factor in term], ids=str)
def test_each_profile(factor):
    compare([[factor]], 1031, 2053, 2, device="cuda")


@pytest.mark.parametrize(
    "terms", [EVERY_PROFILE, [[(3, 101, 0)]], [[(3, 16, 0)]]], ids=["all", "wide", "unrolled"]
)
@pytest.mark.parametrize("width", [1, 8, 33])
def test_long_formulas(terms, width):
    compare(terms, 777, 1500, width, device="cuda")


def test_ragged_shapes():
    for height, length in ((1, 1), (1, 70_001), (70_001, 1), (513, 33), (4096, 4096)):
        for width in (1, 2, 8, 9, 16, 17, 64, 65, 128, 131):
            compare([[(0, 3, 0)]], height, length, width, device="cuda")


def test_the_tiles_of_cards_without_quick_tensor_cores(monkeypatch):
    monkeypatch.setattr("gpytorch_adasap.backends.triton._tiles._QUICK_TENSOR_CORES", ())
    for width in (9, 33, 131):
        compare([[(0, 3, 0)]], 1031, 2053, width, with_gradient=False, device="cuda")


@pytest.mark.parametrize("terms", [[[(0, 3, 0)]], [[(3, 17, 0)]]], ids=["unrolled", "wide"])
def test_products_that_take_several_blocks(terms, monkeypatch):
    monkeypatch.setattr("gpytorch_adasap.backends.triton._backend.KERNEL_BLOCK", 1 << 22)
    compare(terms, 1100, 4200, 20, with_gradient=False, device="cuda")


def product(a, b, rhs):
    from gpytorch_adasap.backends.triton._backend import TritonBackend

    formula, _ = formula_of([(0, 3, 0)])
    out, scale = a.new_zeros(rhs.shape[1], len(a)), a.new_ones(1)
    TritonBackend(formula, scale).multiplier(a, torch.float32)(out, b, rhs, 0.0)
    return out.T, lambda rows: evaluate(formula, scale, a[rows], b) @ rhs


@pytest.mark.parametrize("width", [1, 8, 16, 64])
def test_long_float32_sums_have_no_bias_and_repeat_exactly(width):
    """Tensor cores round their sums towards zero, which shows where all terms are positive."""
    a, b, rhs = (
        torch.rand(shape, device="cuda").double() for shape in ((300_000, 3), (50_000, 3), (50_000, width))
    )
    found, exact = product(a, b, rhs)
    assert relative(found[:200], exact(slice(200))) < 3e-7
    assert torch.equal(found, product(a, b, rhs)[0])


def test_offsets_beyond_32_bits():
    if torch.cuda.mem_get_info()[0] < 24 << 30:
        pytest.skip("needs 24 GB")
    a, b, rhs = (torch.rand(shape, device="cuda").double() for shape in ((17_500_000, 3), (40, 3), (40, 128)))
    found, exact = product(a, b, rhs)
    assert found.numel() > 1 << 31 and relative(found[-99:], exact(slice(-99, None))) < 1e-6
    del found
    torch.cuda.empty_cache()


def test_compensated_entries():
    compare_compensated_entries("cuda")
