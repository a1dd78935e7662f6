"""Products with the derivatives of K + D, from which a fit gets its curvature."""

from dataclasses import replace

import torch
from torch import Tensor

from ..kernels._formula import DOT, SLOPES, Factor
from ..kernels._formula_kernel import FormulaKernel
from ..kernels._tangent import Tangent
from ..matrix._products import KernelProducts
from ..matrix._split_product import SplitProduct
from ..policy._precision import dtype_for_sum
from ..support._rows import spread_rows
from ..system._system import System

_SHIFT = 0.01  # Of a central difference: the most that it changes an entry, beside the kernel's scale.
_SPANNED = 1e-6  # Of some columns, what a basis may miss.
_ERROR = 0.1  # Of a product's rounding, beside the least noise. It reaches the curvature as its square.


def tangent_products(system: System, tangents: list[Tangent], weights: Tensor) -> Tensor:
    """A column for each tangent: that derivative of K + D, times a vector of `weights`."""
    out = torch.stack([tangent.noise * weights for tangent in tangents], dim=1)
    for index, tangent in enumerate(tangents):
        if tangent.coupling is not None:
            out[:, index] += (weights.reshape(-1, len(tangent.coupling)) @ tangent.coupling).flatten()
    product = system.route.product
    if (
        isinstance(product, SplitProduct)
        and (split := product.tangent_products(tangents, weights)) is not None
    ):
        return out + split
    fused = [index for index, tangent in enumerate(tangents) if _has_formula(system, tangent)]
    if fused:
        out[:, fused] += _by_formula(system, [tangents[i] for i in fused], weights)
    for index, tangent in enumerate(tangents):
        if index not in fused and tangent.moves_kernel:
            out[:, index] += _by_difference(system, tangent, weights)
    return out


def _has_formula(system: System, tangent: Tangent) -> bool:
    if not isinstance(system.function, FormulaKernel):
        return False
    formula = system.function.formula
    sloped = [
        f for term in formula for f in term if f.profile in SLOPES or (f.profile == DOT and len(term) > 1)
    ]
    smooth = {column for factor in sloped for column in range(factor.start, factor.stop)}
    return smooth.issuperset(tangent.columns) and not tangent.coefficients[len(formula) :].any()


def _term_product(
    system: System, factors: tuple[Factor, ...], rhs: Tensor, noise: float, spread: float = 1.0
) -> Tensor:
    """With a term of scale 1. Results of which up to `spread` times as much cancels get more digits."""
    matrix, function = system.matrix, system.function
    assert isinstance(function, FormulaKernel)
    coefficients = torch.cat([matrix.coefficients.new_ones(1), matrix.coefficients[1:]])
    error, norm = _ERROR * noise, 10 * matrix.scale * spread
    dtype, rounding = dtype_for_sum(error, norm), error / norm if norm else 0.0
    products = KernelProducts(function.with_formula((factors,)), matrix.shards, dtype, rounding=rounding)
    return products.multiply(coefficients, matrix.points, matrix.points, rhs)


def _by_formula(system: System, tangents: list[Tangent], weights: Tensor) -> Tensor:
    """One pass for each factor and term serves all tangents."""
    assert isinstance(system.function, FormulaKernel)
    out, scales = weights.new_zeros(len(weights), len(tangents)), system.matrix.coefficients
    noise = system.felt_noise(weights[:, None])
    for term, factors in enumerate(system.function.formula):
        rates = torch.stack([tangent.coefficients[term] for tangent in tangents])
        if rates.any():
            out += _term_product(system, factors, weights[:, None], noise) * rates
        for factor in factors:
            pairs = [
                (index, column, tangent.points[:, place])
                for index, tangent in enumerate(tangents)
                for place, column in enumerate(tangent.columns)
                if factor.start <= column < factor.stop
            ]
            if pairs and factor.profile == DOT:
                others = tuple(f for f in factors if f is not factor)
                _add_linear_moves(out, system, others, factor, pairs, weights * scales[term], noise)
            elif pairs:
                profile, multiple = SLOPES[factor.profile]
                sloped = tuple(replace(f, profile=profile) if f is factor else f for f in factors)
                _add_moves(out, system, sloped, pairs, weights * (multiple * scales[term]), noise)
    return out


def _add_moves(
    out: Tensor,
    system: System,
    factors: tuple[Factor, ...],
    pairs: list[tuple[int, int, Tensor]],
    w: Tensor,
    noise: float,
) -> None:
    """For each tangent and column in which points u move by t, add Σⱼ Sᵢⱼ (uᵢ − uⱼ) (tᵢ − tⱼ) wⱼ."""
    indices, columns, moves = zip(*pairs, strict=True)
    u, t = system.matrix.points[:, list(columns)], torch.stack(moves, dim=1)
    rhs = torch.cat([w[:, None], *(part * w[:, None] for part in (u, t, u * t))], dim=1)
    sums = _term_product(system, factors, rhs, noise, 1 + float(u.square().mean(0).max()))
    by_u, by_t, by_both = sums[:, 1:].chunk(3, dim=1)
    total = u * t * sums[:, :1] - u * by_t - t * by_u + by_both
    out.index_add_(1, torch.tensor(indices, device=out.device), total)


def _add_linear_moves(
    out: Tensor,
    system: System,
    others: tuple[Factor, ...],
    factor: Factor,
    pairs: list[tuple[int, int, Tensor]],
    w: Tensor,
    noise: float,
) -> None:
    """The same for an inner product times the `others`: Σⱼ Sᵢⱼ (tᵢ·uⱼ + uᵢ·tⱼ) wⱼ."""
    u, moves = system.matrix.points[:, factor.columns], [move for *_, move in pairs]
    indices = torch.tensor([index for index, *_ in pairs], device=out.device)
    columns = torch.tensor([column - factor.start for _, column, _ in pairs], device=out.device)
    # Rows of one task move alike, so a few columns span all the moves.
    basis, spread = u, torch.stack(moves, dim=1)
    shares = torch.linalg.pinv(u.T @ u, hermitian=True) @ (u.T @ spread)
    if (spread - u @ shares).norm() > _SPANNED * spread.norm():
        basis = torch.cat([u, spread], dim=1)
        shares = torch.eye(basis.shape[1]).to(u)[:, u.shape[1] :]
    sums = _term_product(system, others, basis * w[:, None], noise)
    out.index_add_(1, indices, spread * sums[:, columns] + u[:, columns] * (sums @ shares))


def _by_difference(system: System, tangent: Tangent, weights: Tensor) -> Tensor:
    matrix = system.matrix

    def moved(step: float, rows: Tensor | slice) -> tuple[Tensor, Tensor, Tensor]:
        points = matrix.points[rows].clone()
        points[:, tangent.columns] += step * tangent.points[rows]
        return matrix.coefficients + step * tangent.coefficients, points, points

    # A period moves far-off points through many cycles, so a trial on some rows sets the step.
    rows, trial = torch.from_numpy(spread_rows(matrix.size, 96)), 1e-6
    ahead, behind = (matrix.function.evaluate(*moved(step, rows)) for step in (trial, -trial))
    rate = (ahead - behind).abs().max() / (2 * trial * (matrix.scale or 1.0))
    step = _SHIFT / max(1.0, float(matrix.shards.broadcast(rate)))
    products = KernelProducts(
        matrix.function, matrix.shards, torch.float64, rounding=step * matrix.harmless_rounding
    )
    ahead, behind = (products.multiply(*moved(own, slice(None)), weights[:, None]) for own in (step, -step))
    return (ahead - behind)[:, 0] / (2 * step)
