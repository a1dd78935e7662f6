"""Vecchia's factor in blocks, against dense algebra."""

import numpy as np
import pytest
import torch
from reference import data, matern, noisy, rbf, relative

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.routes._block_pattern import BlockPattern
from gpytorch_adasap.routes._block_whitener import BlockWhitener


def whitener(kernel, x, noise, block_size, dtype=torch.float64, **options):
    """It, and F and Fᵀ as dense matrices."""
    (system,) = AdasapLinearOperator.from_kernel(kernel, x, noise, **options)._systems()[1]
    pattern = BlockPattern.find(system.matrix, block_size, np.random.default_rng(0))
    factor, identity = BlockWhitener(system.matrix, pattern, dtype), torch.eye(len(x)).double()
    columns = system.matrix.placement.scatter(identity)
    return factor, *(apply(columns).collect(x.device) for apply in (factor.whiten, factor.transposed))


@pytest.mark.parametrize("options", [{}, {"devices": ["cpu"] * 3}, {"backend": "torch"}])
@pytest.mark.parametrize(("rows", "block_size"), [(1, 2), (5, 2), (61, 30), (333, 64), (300, 128)])
@torch.no_grad()
def test_its_determinant_is_exact_and_each_leaf_is_whitened(rows, block_size, options):
    kernel, (x, _), noise = matern(lengthscale=1.0).double(), data(rows, 5), 0.01 + torch.rand(rows).double()
    factor, dense, transposed = whitener(kernel, x, noise, block_size, **options)
    whitened = dense @ noisy(kernel, x, noise) @ dense.T
    assert abs(factor.logdet + 2 * dense.slogdet()[1]) < 1e-8 and relative(transposed, dense.T) < 1e-12
    assert (whitened.diagonal() - 1).abs().max() < 1e-8


@torch.no_grad()
def test_larger_blocks_miss_less_and_inputs_of_few_values_are_no_obstacle():
    kernel, x = matern(lengthscale=2.0).double(), torch.randint(3, (600, 6)).double()
    exact = noisy(kernel, x, 1e-3).logdet()
    missed = [(whitener(kernel, x, 1e-3, size)[0].logdet - exact) / 600 for size in (16, 64, 256)]
    assert missed[0] > 2 * missed[1] > 4 * missed[2] > 0 and missed[2] < 0.05


@torch.no_grad()
def test_a_block_that_float32_cannot_factorise_is_done_again(monkeypatch):
    monkeypatch.setattr("gpytorch_adasap.matrix._matrix.dtype_for", lambda *_: torch.float32)
    kernel, (x, _) = rbf(1.0).double(), data(200, 2)
    rounded, exact = (whitener(kernel, x, 1e-8, 64, dtype)[0] for dtype in (torch.float32, torch.float64))
    assert abs(rounded.logdet - exact.logdet) < 1e-3
