import pytest
import torch
from reference import data, noisy, rbf, relative

from gpytorch_adasap.support._block_factor import BlockFactor, are_reliable, inverses


@pytest.mark.parametrize("size", [1, 5, 128, 129, 257, 700])
def test_an_inverted_factor_acts_as_the_factor_does(size):
    matrices = torch.stack([noisy(rbf(), data(size)[0], noise) for noise in (1.0, 1e-8)])
    lowers, rhs = torch.linalg.cholesky(matrices), torch.randn(size, 3).double()
    for matrix, lower, inverse in zip(matrices, lowers, inverses(lowers), strict=True):
        for factor in (BlockFactor(lower), BlockFactor(inverse, is_inverse=True)):
            assert relative(matrix @ factor.solve(matrix @ rhs), matrix @ rhs) < 1e-9
            assert relative(factor.solve(rhs), torch.linalg.solve(matrix, rhs)) < 1e-4
            assert relative(factor.diagonal(), lower.diagonal()) < 1e-14


def test_a_failed_or_rounded_factor_is_not_reliable_in_either_form():
    lowers = torch.eye(200).repeat(3, 1, 1)
    lowers[1, 0, 0], lowers[2, 150, 150] = torch.nan, 1e-5
    for triangles, is_inverse in ((lowers, False), (inverses(lowers), True)):
        factors = [BlockFactor(triangle, is_inverse) for triangle in triangles]
        assert are_reliable(factors, 1.0) == [True, False, False]
