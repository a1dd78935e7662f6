"""The variance at a point given its own few sites: near rows one by one, and far ones in ever larger nodes.

Each site's precision fades in with its remoteness, and fades out again as its children take over. So the
result has no jumps, although each point has sites of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding
from torch.utils.checkpoint import checkpoint

from ..backends._protocol import LocalSolves
from ..matrix._footprint import retried
from ..matrix._noise import Noise
from ..policy._precision import sum_rounding
from ..support._autograd import Gradients, backward_pass
from ..support._checks import IndefiniteError
from ._on_devices import local_solves
from ._survey import Predictions
from ._tree import SiteTree

MOST_SITES = 1024  # But for the few points that the `Ladder` spares a solve.
_WHOLE = 0.55  # The share of a model's sites that come before those that fade in.
_JITTERS = (1e-14, 1e-12, 1e-10, 1e-7)  # Of the kernel's scale, as further noise at each site.
_CROWD = 20  # Rows whose mean would have a point's variance, at which it is half crowded.
_ROUNDING_SHARE = 5e-3  # Of a variance: the bound on what float32 may do to it. A usual error is far less.
_NEAR_ORIGIN = 8  # In lengthscales.


class Border(NamedTuple):
    """Further training rows, which join the sites of every point."""

    points: Tensor
    noise: Noise


class LocalFit(NamedTuple):
    """One model of each point."""

    variances: Tensor
    from_noise: Tensor  # The part of them that the sites' noise causes.
    weights: Tensor  # On each site.


def _rise(position: Tensor) -> Tensor:
    """From 0 to 1. It starts as a cube, since a precise site tells much at a tiny share of its weight."""
    position = position.clamp(0, 1)
    return position**3 * (10 - position * (15 - 6 * position))


def _change(values: Tensor) -> Tensor:
    """Zero, with the gradient of the values."""
    return values - values.detach()


class _Weights(torch.autograd.Function):
    """Passes on weights that were solved for. Their gradient in the right-hand side takes one more solve."""

    @staticmethod
    def forward(ctx: Any, solve: Callable[[Tensor], LocalSolves], weights: Tensor, rhs: Tensor) -> Tensor:
        ctx.solve = solve
        return weights.clone()

    @staticmethod
    @backward_pass
    def backward(ctx: Any, cotangent: Tensor) -> Gradients:
        return None, None, ctx.solve(cotangent).weights


class Neighbourhoods:
    """The `size` nearest sites of some points. Any fewer of them make a model too."""

    def __init__(self, tree: SiteTree, points: Tensor, size: int, left_out: Tensor | None) -> None:
        """`left_out` has a training row for each point, which its models lack, or else -1."""
        matrix, self._points, self._left_out = tree.matrix, points, left_out
        self._matrix, self._size, self._tree = matrix, size, tree
        sites, self._is_new = tree.nearest(points, size // len(tree.turns) + 1)
        self._spans = tree.surveyed_spans[sites[:, :size]]
        self.rows, self.precisions = tree.sites.rows[sites], tree.sites.precisions[sites]
        self._sites = embedding(self.rows, matrix.points)  # Quicker than indexing.
        self._prior = self._kernel(points, points)
        self._cross = self._kernel(self._sites, points[:, None])
        offsets, gains = self._sites - points[:, None], 2 * self._cross - self._prior[:, None]
        in_views = (view.remoteness(sites, offsets, gains) for view in tree.views)
        self._outer, self._inner = map(torch.stack, zip(*in_views, strict=True))
        if left_out is not None:
            is_own = ~offsets.any(2) & (left_out >= 0)[:, None]
            own = 1 / matrix.resolved_noise().variances[left_out, None]
            self.precisions = (self.precisions - own * is_own).clamp(min=0)

    def _kernel(self, a: Tensor, b: Tensor) -> Tensor:
        return self._matrix.function.paired(self._matrix.coefficients, a, b)

    def radii(self) -> Tensor:
        """For each point, the distance of the sites that matter."""
        sizes = self.fit(self._size).weights.abs() + 1e-100
        distances = self._tree.distances(self._points, self._sites[:, : self._size])
        return (sizes * distances).sum(1) / sizes.sum(1)

    def shares(self, size: int) -> Tensor:
        """How much of each site's precision counts in a model of so many."""
        first, last = self._remoteness(int(_WHOLE * size)), self._remoteness(size)
        width = (last - first).maximum(1e-9 * last).clamp(min=1e-50)
        outer, inner = (
            _rise(((last - own[..., :size]) / width).amax(0)) for own in (self._outer, self._inner)
        )
        return (outer - inner).clamp(min=0) * self._is_new[:, :size]

    def _remoteness(self, place: int) -> Tensor:
        """In each view, that of the first site that it names in the round of this place."""
        turns = self._tree.turns
        start = place - place % len(turns)
        return torch.stack([own[:, start + turns.index(view), None] for view, own in enumerate(self._outer)])

    def crowding(self, variances: Tensor) -> Tensor:
        """From 0 to 1 as the variances fall far under a near row's noise. Sites then stand for many rows."""
        shares = self.shares(self._size // 4) + 1e-30
        noise = self._matrix.noise.variances[self.rows[:, : shares.shape[1]]]
        noise = (shares * noise).sum(1) / shares.sum(1)
        return noise / (noise + _CROWD * variances)

    def _in_float32(self, sites: Tensor, precisions: Tensor, cross: Tensor) -> LocalSolves:
        """A system whose rounding could show in its variance gets NaN."""
        explained, weights = local_solves(self._matrix, sites, precisions, cross, torch.float32)
        # The entries' rounding meets the weights twice, and far from the origin the sites' own adds to it.
        reach = 1 + sites.abs().amax((1, 2)) / _NEAR_ORIGIN
        rounding = (
            sum_rounding(self._matrix.scale, torch.float32) * reach * (1 + weights.norm(dim=1)).square()
        )
        is_fine = rounding < _ROUNDING_SHARE * (self._prior - explained)
        return LocalSolves(explained.where(is_fine, torch.nan), weights)

    def _solve(self, sites: Tensor, precisions: Tensor, cross: Tensor) -> tuple[LocalSolves, Tensor]:
        """With each system's precisions after the least jitter that lets it be factorised."""
        pending: Tensor | slice = slice(None)
        jitters, solves, matrix = torch.zeros_like(cross[:, :1]), None, self._matrix
        in_float64 = partial(local_solves, matrix)
        attempts: list[tuple[float, Callable[..., LocalSolves]]] = [(own, in_float64) for own in _JITTERS]
        if (
            matrix.may_estimate_in_float32 and not cross.requires_grad
        ):  # An optimiser would feel the rounding.
            attempts.insert(0, (_JITTERS[0], self._in_float32))
        for jitter, solve in attempts:
            jitters[pending] = jitter * matrix.scale
            resolved = precisions / (1 + jitters.clone() * precisions)
            found = solve(sites[pending], resolved[pending], cross[pending])
            solves = solves or found
            for whole, part in zip(solves, found, strict=True):
                whole[pending] = part
            if not (pending := ~solves.explained.isfinite()).any():
                return solves, resolved
        raise IndefiniteError("The kernel matrix is not positive definite. Check the kernel.")

    def fit(self, size: int, border: Border | None = None, precisions: Tensor | None = None) -> LocalFit:
        sites, cross = self._sites[:, :size], self._cross[:, :size]
        precisions = self.shares(size) * (self.precisions if precisions is None else precisions)[:, :size]
        if border is not None:
            added = border.points.expand(len(sites), -1, -1)
            own = 1 / border.noise.at_least(1e-100).variances.expand(len(sites), -1)
            sites, precisions = torch.cat([sites, added], 1), torch.cat([precisions, own], 1)
            cross = torch.cat([cross, self._kernel(added, self._points[:, None])], 1)
        (explained, weights), precisions = self._solve(sites, precisions, cross)
        variances = self._prior - explained
        if cross.requires_grad:
            # The weights are at a minimum, so the variance's gradient needs none of theirs.
            noise = 1 / precisions.detach().clamp(min=1e-100)
            moved, lost_noise = _change(cross), noise.square() * _change(precisions)
            variances = variances - (weights * (2 * moved + weights * lost_noise)).sum(1)
            if border is not None and border.points.requires_grad:
                variances = variances + self._border_change(border.points, size, weights)
            solve = partial(local_solves, self._matrix, sites, precisions)
            weights = _Weights.apply(solve, weights, moved + weights * lost_noise)
        from_noise = (weights.square() / precisions.clamp(min=1e-100)).sum(1)
        return LocalFit(variances.maximum(1e-15 * self._prior).clamp(min=1e-150), from_noise, weights)

    def _border_change(self, added: Tensor, size: int, weights: Tensor) -> Tensor:
        """That of the weights' own quadratic form, as the border moves."""
        sites = torch.cat([self._sites[:, :size], added.detach().expand(len(weights), -1, -1)], 1)
        block = self._matrix.function.evaluate(self._matrix.coefficients, sites.flatten(0, 1), added)
        return 2 * torch.einsum(
            "ps,psb,pb->p", weights, _change(block).view(*weights.shape, -1), weights[:, size:]
        )

    def ladder(self, border: Border | None = None) -> tuple[Tensor, LocalFit]:
        """The log-variance and how much more it is from a half and a quarter of the sites. Then the fit."""
        fits = [self.fit(self._size // fewer, border) for fewer in (1, 2, 4)]
        own, half, quarter = (fit.variances.log() for fit in fits)
        return torch.stack([own, half - own, quarter - own], 1), fits[0]

    def features(self) -> Tensor:
        """The `ladder`, and then what else tells how much the rows beyond the sites would add."""
        ladder, fit = self.ladder()
        density = self._tree.density(self._points, self._size**2 // 2)
        noise_share = (fit.from_noise / fit.variances + 1e-3).log()
        radius = self._outer[0, :, self._size].log()
        rows, precisions = self.rows[:, : self._size].contiguous(), self.precisions[:, : self._size]
        predictions = Predictions(rows, fit.weights, precisions, self._spans)
        missed = self._tree.survey.explained(self._points, predictions, self._left_out) / fit.variances
        others = missed.log1p(), noise_share, radius, density.nan_to_num().asinh()
        return torch.cat([ladder, torch.stack(others, 1)], 1)


def in_batches(
    tree: SiteTree,
    points: Tensor,
    size: int,
    left_out: Tensor | None,
    work: Callable[[Neighbourhoods], Tensor],
) -> Tensor:
    """What `work` gives for the neighbourhoods of the points, in bounded memory."""

    def batch(own: Tensor, cut: slice) -> Tensor:
        return work(Neighbourhoods(tree, own, size, None if left_out is None else left_out[cut]))

    def whole() -> Tensor:
        step = max(1, shards.room_for("local models", points.device) // (8 * size * max(4, points.shape[1])))
        # With many batches, the backward pass makes each again.
        remakes = len(points) > 8 * step and torch.is_grad_enabled() and points.requires_grad
        pieces = (
            (own, slice(number * step, (number + 1) * step)) for number, own in enumerate(points.split(step))
        )
        return torch.cat(
            [checkpoint(batch, *own, use_reentrant=False) if remakes else batch(*own) for own in pieces]
        )

    shards = tree.matrix.shards.on_this_rank()
    return retried(shards, whole)
