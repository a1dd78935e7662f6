"""Samples of a BoTorch posterior from fixed paths, in the shape that its samplers return."""

from typing import NamedTuple

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from torch import Tensor

from ..posterior._covariance import PosteriorCovariance
from ..posterior._sampling import Draw, sample
from ..posterior._structure import parts_in


class PathChoice(NamedTuple):
    """Which paths a sampler uses."""

    sample_shape: torch.Size
    seed: int
    mirrored: bool  # Whether each path is followed by its reflection in the mean.


def covariances_in(posterior: Posterior) -> list[PosteriorCovariance]:
    """Our covariances behind a Gaussian posterior, or a transformed one."""
    if isinstance(posterior, TransformedPosterior):
        return covariances_in(posterior._posterior)
    # A subclass with its own way of sampling has more to it than its distribution.
    if getattr(type(posterior), "rsample_from_base_samples", None) is not _GAUSSIAN_SAMPLING:
        return []
    parts = parts_in(getattr(posterior.distribution, "_covar", None))
    return [part for part in parts if isinstance(part, PosteriorCovariance)]


_GAUSSIAN_SAMPLING = GPyTorchPosterior.rsample_from_base_samples


def prefers_paths(posterior: Posterior) -> bool:
    """Whether it has paths, and the user has not asked for samples from the exact covariance."""
    return any(part.has_paths and not part.scope.options.exact_samples for part in covariances_in(posterior))


def path_samples(
    posterior: Posterior, choice: PathChoice, branch: tuple[int, ...] = (), last: int | None = None
) -> Tensor:
    """Of shape sample_shape × batch × q × outputs, or with only the `last` of the q points.

    `branch` is the posterior's place within lists of posteriors, and gives it seeds of its own.
    """
    if isinstance(posterior, TransformedPosterior):
        samples = posterior._sample_transform(path_samples(posterior._posterior, choice, branch))
        return samples if last is None else samples[..., -last:, :]
    distribution, count = posterior.distribution, choice.sample_shape.numel()
    seed = covariances_in(posterior)[0].shards.from_first_rank(int(choice.seed) % 2**63)
    draw = Draw(-(-count // 2) if choice.mirrored else count, (seed, *branch), fixed=True)
    covariance = distribution.lazy_covariance_matrix
    covariance = covariance.expand(*distribution.batch_shape, *covariance.shape[-2:])
    outputs, interleaved = getattr(distribution, "num_tasks", 1), getattr(distribution, "_interleaved", True)

    def by_point(flat: Tensor) -> Tensor:
        size = flat.shape[-1] // outputs
        return flat.unflatten(-1, (size, outputs)) if interleaved else flat.unflatten(-1, (outputs, size)).mT

    rows: slice | Tensor = slice(None)
    if last is not None:
        rows = (
            by_point(torch.arange(covariance.shape[-1], device=covariance.device))[-last:]
            .flatten()
            .sort()
            .values
        )
    offsets = sample(covariance, draw, rows)
    if choice.mirrored:
        offsets = torch.stack([offsets, -offsets], dim=1).flatten(0, 1)[:count]
    flat = distribution.loc[..., rows] + offsets
    return by_point(flat.reshape(*choice.sample_shape, *flat.shape[1:]))
