"""Vecchia's factor in blocks: a triangular F that nearly whitens K + D, for any kernel and number of inputs.

A leaf's rows of F give the whitened errors of predicting that leaf from the other rows of its block.
Whatever rounding does to them, F is still triangular, and its diagonal gives its exact determinant.
"""

import torch
from torch import Tensor

from ..matrix._columns import Columns
from ..matrix._matrix import KernelMatrix
from ..support._devices import send
from ..support._linalg import cholesky, is_resolved
from ._block_pattern import BlockPattern

_ABSENT = 1e15  # Of the kernel's scale: the noise of a row that only fills up a block.


class BlockWhitener:
    """`logdet` is that of (FᵀF)⁻¹, and `least_variance` is about the matrix's least eigenvalue."""

    def __init__(self, matrix: KernelMatrix, pattern: BlockPattern, dtype: torch.dtype) -> None:
        """`dtype` is that of products, in which F is stored."""
        self._matrix, self.pattern, self._dtype, shards = matrix, pattern, dtype, matrix.shards
        self._leaf = slice(-pattern.leaf_size, None)
        # Every device has its work before the first is waited for.
        tries = [self._attempt(*own) for own in zip(pattern.blocks, shards.devices, strict=True)]
        self._parts, variances = [], []  # For each device, its leaves' rows of F.
        for blocks, (part, is_sound) in zip(pattern.blocks, tries, strict=True):
            for leaf in (~is_sound).nonzero().flatten().tolist():
                block = self._dense(*self._sites(blocks[leaf, None], part.device), torch.float64)[0]
                part[leaf] = self._last_rows(cholesky(block, matrix.scale))
            self._parts.append(part)
            scales = send(part[..., self._leaf].diagonal(dim1=1, dim2=2), blocks.device)
            variances.append(scales[blocks[:, self._leaf] < matrix.size].double().pow(-2))
        own, by_rank = (
            torch.cat(variances).cpu(),
            torch.zeros(2, shards.num_ranks, dtype=torch.float64, device="cpu"),
        )
        by_rank[:, shards.rank] = torch.stack(
            [own.log().sum(), own.min() if len(own) else own.new_tensor(torch.inf)]
        )
        logdets, least = shards.all_reduce(by_rank)
        self.logdet, self.least_variance = float(logdets.sum()), float(least.min())

    def _sites(self, blocks: Tensor, device: torch.device) -> tuple[Tensor, Tensor]:
        """The points and the noise of some blocks."""
        matrix = self._matrix
        rows, absent = blocks.clamp(max=matrix.size - 1), _ABSENT * (matrix.scale or 1.0)
        noise = matrix.noise.variances[rows].masked_fill(blocks == matrix.size, absent)
        return send(matrix.points[rows], device), send(noise, device)

    def _dense(self, points: Tensor, noise: Tensor, dtype: torch.dtype) -> Tensor:
        out = self._matrix.backend_on(points.device).blocks(points, points, dtype)
        out.diagonal(dim1=1, dim2=2).add_(noise)
        return out

    def _last_rows(self, factors: Tensor) -> Tensor:
        """Of the inverses of lower factors: those of the leaf."""
        unit = factors.new_zeros(self.pattern.leaf_size, factors.shape[-1])
        unit[:, self._leaf].fill_diagonal_(1)
        return torch.linalg.solve_triangular(factors.mT, unit.T, upper=True).mT

    def _attempt(self, blocks: Tensor, device: torch.device) -> tuple[Tensor, Tensor]:
        """One device's rows of F, and whether each block had a sound factor with no jitter."""
        matrix, (count, size) = self._matrix, blocks.shape
        dtype = matrix.dtype_for("factors")
        if not matrix.shards.has_slow_float64:
            dtype = torch.promote_types(dtype, self._dtype)
        no_pivots = send(matrix.points[:0], device)
        compiled = matrix.backend_on(device).factoriser(no_pivots, no_pivots[:, :0], size, dtype)
        out = torch.empty(count, self.pattern.leaf_size, size, dtype=self._dtype, device=device)
        is_sound = torch.empty(count, dtype=torch.bool, device=device)
        batch = max(1, matrix.shards.room_for("factor batch", device) // (4 * size**2 * dtype.itemsize))
        for first in range(0, count, batch):
            points, noise = self._sites(blocks[own := slice(first, first + batch)], device)
            if compiled is None:
                factors, failures = torch.linalg.cholesky_ex(self._dense(points, noise, dtype).mT)
                factors[:, 0, 0].masked_fill_(failures.bool(), torch.nan)
                out[own], diagonals = self._last_rows(factors), factors.diagonal(dim1=1, dim2=2)
            else:
                lowers = compiled(points, noise, [size] * len(points))
                for leaf, lower in enumerate(lowers, first):
                    out[leaf] = self._last_rows(lower)
                diagonals = torch.stack([lower.diagonal() for lower in lowers])
            is_sound[own] = is_resolved(diagonals, matrix.scale)
        return out, is_sound

    def _applied(self, columns: Columns, is_transposed: bool) -> Columns:
        matrix = self._matrix
        whole = torch.nn.functional.pad(columns.collect(matrix.points.device).T, (0, 1))  # For absent rows.
        shares = [
            (blocks[:, self._leaf], part, blocks)
            if is_transposed
            else (blocks, part.mT, blocks[:, self._leaf])
            for blocks, part in zip(self.pattern.blocks, self._parts, strict=True)
        ]
        # All shares are sent before any is worked on, and fetched after all have been.
        narrow = whole.to(self._dtype)
        values = [send(narrow[:, sources].transpose(0, 1), part.device) for sources, part, _ in shares]
        values = [own @ part for own, (_, part, _) in zip(values, shares, strict=True)]
        out = whole.new_zeros(whole.shape)
        for own, (*_, targets) in zip(values, shares, strict=True):
            out.index_add_(1, targets.flatten(), send(own, out.device).transpose(0, 1).flatten(1).double())
        return matrix.placement.scatter(matrix.shards.all_reduce(out).T[:-1])

    def whiten(self, columns: Columns) -> Columns:
        """F @ columns"""
        return self._applied(columns, False)

    def transposed(self, columns: Columns) -> Columns:
        """Fᵀ @ columns"""
        return self._applied(columns, True)
