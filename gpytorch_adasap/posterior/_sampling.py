"""Samples from a covariance that likelihoods and transforms have built around posterior covariances."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from linear_operator import LinearOperator
from linear_operator import operators as ops
from torch import Tensor

from ..support._devices import narrowed, widened
from ..support._guards import guarded, precise_product
from ..support._linalg import relative_cholesky
from ..system._kernel_operator import KernelOperator
from ._bordered_covariance import BorderedCovariance
from ._covariance import PosteriorCovariance
from ._joint_draws import joint_draws
from ._posterior import SystemPosterior
from ._prior_samples import has_features, prior_samples
from ._repeats import at_each_point
from ._scalarised import ScalarisedCovariance
from ._structure import is_covariance, is_sum, parts_in, task_noise_of, unscaled

_PATHS_AT_ONCE = 512
_LARGEST_EXACT = 8192
_JOINT_COLUMNS = 8  # A joint draw costs about as much as so many exact columns.
_ALL = slice(None)
Rows = slice | Tensor  # All of them, or their ascending indices.


@dataclass(frozen=True)
class Draw:
    """A request for `count` samples. Each independent part of a covariance extends the seed by a branch."""

    count: int
    seed: tuple[int, ...]
    # Fixed draws are kept, and shared by all batch elements. Others are independent across the batch.
    fixed: bool

    def branch(self, index: int) -> "Draw":
        return replace(self, seed=(*self.seed, index + 1))

    def normal(self, like: LinearOperator, size: int | None = None) -> Tensor:
        """Standard normal values for the rows of a covariance, or `size` others, as (count, *batch, t)."""
        batch = [1] * len(like.batch_shape) if self.fixed else like.batch_shape
        # Row by row, so that a point keeps its draw when more points follow it.
        values = np.random.default_rng(self.seed).standard_normal(
            (size or like.shape[-1], self.count, *batch)
        )
        return narrowed(torch.from_numpy(values).movedim(0, -1), like)


@guarded
def sample(covariance: LinearOperator, draw: Draw, rows: Rows = _ALL) -> Tensor:
    """Zero-mean samples, of shape (count, *batch, t), or only some `rows` of the t."""
    return _sample(covariance, draw, rows).expand(draw.count, *covariance.batch_shape, -1)


def fresh_samples(covariance: LinearOperator, count: int) -> Tensor:
    """New samples at each call, from a covariance that holds an operator of ours."""
    parts = list(parts_in(covariance))
    seed = parts[0].scope.fresh_seed()
    if covariances := [part for part in parts if isinstance(part, PosteriorCovariance)]:
        seed = covariances[0].shards.from_first_rank(seed)
    return sample(covariance, Draw(count, (seed,), fixed=False))


def _sample(covariance: LinearOperator, draw: Draw, rows: Rows) -> Tensor:
    """Take the covariance apart as far as its structure allows, and factorise only what is left."""
    if isinstance(covariance, PosteriorCovariance):
        return _from_posterior(covariance, draw, rows)
    if isinstance(covariance, KernelOperator) and has_features(covariance):
        return prior_samples(covariance, draw.count, np.random.default_rng(draw.seed))[..., rows]
    if isinstance(covariance, ScalarisedCovariance):
        return covariance.combine(sample(covariance.joint, draw))[..., rows]
    if isinstance(covariance, ops.DiagLinearOperator):
        return covariance.diagonal()[..., rows].sqrt() * draw.normal(covariance)[..., rows]
    if (noise := task_noise_of(covariance)) is not None:
        white = draw.normal(covariance).unflatten(-1, (-1, noise.shape[-1]))
        root = narrowed(relative_cholesky(widened(noise)), white)
        return precise_product(white, root.mT).flatten(-2)[..., rows]
    if isinstance(covariance, ops.ConstantMulLinearOperator) and is_covariance(covariance):
        return covariance.expanded_constant[..., 0].sqrt() * sample(covariance.base_linear_op, draw, rows)
    # A kernel without features is singular on its own, so it is factorised with its noise.
    if is_sum(covariance) and is_covariance(covariance) and not any(map(_lacks_features, covariance._args)):
        first, *others = covariance.linear_ops
        # The first part keeps the seed, so that noise is added to the very paths that lack it.
        noises = (sample(part, draw.branch(1000 + index), rows) for index, part in enumerate(others))
        return sum(noises, sample(first, draw, rows))
    left, core, right = unscaled(covariance)
    if left is not None and right is not None and torch.equal(*torch.broadcast_tensors(left, right)):
        return left[..., rows] * sample(core, draw, rows)
    if isinstance(covariance, ops.BlockDiagLinearOperator | ops.BlockInterleavedLinearOperator):
        return _from_blocks(covariance, draw, rows)
    return _from_dense(covariance, draw)[..., rows]


def _from_blocks(covariance: ops.BlockLinearOperator, draw: Draw, rows: Rows) -> Tensor:
    base = covariance.base_linear_op
    count, size = base.shape[-3:-1]

    def block(index: int, own: Rows) -> Tensor:
        return sample(base[..., index, :, :], draw.branch(index), own)

    if isinstance(covariance, ops.BlockInterleavedLinearOperator):
        return torch.stack([block(index, _ALL) for index in range(count)], dim=-1).flatten(-2)[..., rows]
    shares = (rows if isinstance(rows, slice) else rows[rows // size == i] % size for i in range(count))
    return torch.cat([block(index, own) for index, own in enumerate(shares)], dim=-1)


def _lacks_features(part: LinearOperator) -> bool:
    return isinstance(part, KernelOperator) and not has_features(part)


def dense_root(covariance: LinearOperator) -> Tensor:
    """A float64 Cholesky factor."""
    return relative_cholesky(widened(covariance.to_dense()))


def _from_dense(covariance: LinearOperator, draw: Draw) -> Tensor:
    root = dense_root(covariance)
    return narrowed(precise_product(root, draw.normal(covariance)[..., None])[..., 0], covariance)


def _from_posterior(covariance: PosteriorCovariance, draw: Draw, rows: Rows) -> Tensor:
    """From paths, unless there are none, or the exact covariance takes fewer columns to solve."""
    size, first = covariance.shape[-1], covariance.posteriors[0]
    if not covariance.x.numel():
        return draw.normal(covariance)[..., rows]
    if not covariance.has_paths and _suits_joint_draws(covariance, draw):
        return narrowed(_from_joint_draws(covariance, draw), covariance)[..., rows]
    if not covariance.has_paths and size > _LARGEST_EXACT:
        raise NotImplementedError(
            f"{first.system.function.name} has no random features here, so these samples need the exact "
            f"covariance, of at most {_LARGEST_EXACT} points. Use fewer, or draw them from the model itself "
            "with `rsample`, under `torch.no_grad()`."
        )
    crowded = covariance.batch_shape.numel() > len(covariance.posteriors)
    is_cheaper = crowded and size < draw.count
    if not covariance.has_paths or (not draw.fixed and (is_cheaper or first.system.options.exact_samples)):
        return _from_dense(covariance, draw)[..., rows]
    return narrowed(_from_paths(covariance.at_rows(rows), draw), covariance)


def _suits_joint_draws(covariance: PosteriorCovariance, draw: Draw) -> bool:
    """They are no functions, so they have no gradient and cannot be kept."""
    system, size = covariance.posteriors[0].system, covariance.shape[-1]
    needs_gradient = system.requires_grad or (covariance.x.requires_grad and torch.is_grad_enabled())
    if type(covariance) is not PosteriorCovariance or draw.fixed or needs_gradient:
        return False
    is_exact_cheap = system.options.exact_samples or (system.may_factorise and system.router.keeps_cholesky)
    return size > _LARGEST_EXACT or (size > _JOINT_COLUMNS * max(draw.count, 64) and not is_exact_cheap)


def _from_joint_draws(covariance: PosteriorCovariance, draw: Draw) -> Tensor:
    def work(posterior: SystemPosterior, groups: Tensor) -> Tensor:
        seed = (*draw.seed, covariance.posteriors.index(posterior) + 1)
        return torch.stack(
            [joint_draws(posterior.system, own, draw.count, (*seed, i + 1)) for i, own in enumerate(groups)]
        )

    return covariance.per_system(work).movedim(-1, 0)


def _from_paths(covariance: PosteriorCovariance, draw: Draw) -> Tensor:
    if isinstance(covariance, BorderedCovariance):
        normal = draw.branch(2000).normal(covariance, covariance.noise.shape[-1])
        return covariance.conditioned(_from_paths(covariance.parent_with_border(), draw), normal)

    def work(posterior: SystemPosterior, groups: Tensor) -> Tensor:
        seed = (*draw.seed, covariance.posteriors.index(posterior) + 1)
        if draw.fixed:
            return at_each_point(posterior.paths(draw.count, seed, keep=True), groups)
        # Each batch element gets paths of its own, a limited number at a time.
        most = posterior.system.columns_that_fit(_PATHS_AT_ONCE)
        size, width = groups.shape[1], min(draw.count, most)
        posterior.system.expect(len(groups) * draw.count)
        rows = []
        for number, chunk in enumerate(groups.split(max(1, min(8, most // width)))):
            columns, own = [], torch.arange(len(chunk), device=groups.device)
            for start in range(0, draw.count, width):
                count = min(width, draw.count - start)
                paths = posterior.paths(count * len(chunk), (*seed, number + 1, start + 1), keep=False)
                columns.append(
                    paths(chunk.flatten(0, 1)).view(len(chunk), size, count, len(chunk))[own, :, :, own]
                )
            rows.append(torch.cat(columns, dim=-1))
        return torch.cat(rows)

    return covariance.per_system(work).movedim(-1, 0)
