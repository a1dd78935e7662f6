"""Serves BoTorch's own samplers from fixed paths. Base samples would cost solves at every call."""

from collections.abc import Callable

import torch
from botorch.models.utils.assorted import fantasize as fantasize_flag
from botorch.posteriors import Posterior, PosteriorList
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.normal import NormalMCSampler
from botorch.utils.sampling import draw_sobol_normal_samples, manual_seed
from torch import Tensor

from ..hooks._fantasies import MOST_IMAGINED
from ._path_samples import PathChoice, covariances_in, path_samples, prefers_paths
from ._sampler import PathwiseSampler


def _has_users_base_samples(sampler: NormalMCSampler) -> bool:
    """Whether its base samples are not the ones that its seed gives."""
    if (held := sampler.base_samples) is None:
        return False
    count, like = sampler.sample_shape.numel(), {"device": held.device, "dtype": held.dtype}
    if isinstance(sampler, SobolQMCNormalSampler):
        seeded = draw_sobol_normal_samples(max(1, held.numel() // count), count, seed=sampler.seed, **like)
    else:
        with manual_seed(sampler.seed):
            seeded = torch.randn(held.shape, **like)
    # Only the last point's, since noisy acquisition functions write their baseline's over the first.
    return held.numel() != seeded.numel() or not torch.allclose(
        held.reshape(count, -1)[:, -1], seeded.view(count, -1)[:, -1], atol=1e-4
    )


def paths_of(sampler: MCSampler | None, posterior: Posterior) -> PathChoice | None:
    """The paths by which a sampler samples this posterior, or None if it uses base samples."""
    if isinstance(sampler, PathwiseSampler):
        return sampler._choice() if covariances_in(posterior) else None
    if (
        sampler is None
        or type(sampler) not in (SobolQMCNormalSampler, IIDNormalSampler)
        or not prefers_paths(posterior)
        # A fantasy's few points are solved for anyway, and its worth rests on evenly spread samples.
        or fantasize_flag.on()
        or hasattr(sampler, "batch_range_override")
        or _has_users_base_samples(sampler)
    ):
        return None
    return PathChoice(sampler.sample_shape, sampler.seed, isinstance(sampler, SobolQMCNormalSampler))


def _forward(original: Callable, self: NormalMCSampler, posterior: Posterior) -> Tensor:
    if (choice := paths_of(self, posterior)) is not None:
        return path_samples(posterior, choice)
    if fantasize_flag.on():  # The fantasy model will need these points' fine solves, which then serve both.
        for part in covariances_in(posterior):
            if part.shape[-1] <= MOST_IMAGINED:
                part.prepare_fine_entries()
    return original(self, posterior)


def _update_base_samples(
    original: Callable, self: NormalMCSampler, posterior: Posterior, base_sampler: NormalMCSampler
) -> None:
    """Paths agree on shared points by themselves."""
    if paths_of(self, posterior) is None:
        original(self, posterior, base_sampler)


def _default_sampler(
    original: Callable, posterior: Posterior, sample_shape: torch.Size, *, seed: int | None = None
) -> MCSampler:
    """Ours in place of a Sobol sampler, whose dimension is limited, and whose seed ignores the context's."""
    if not prefers_paths(posterior):
        return original(posterior, sample_shape=sample_shape, seed=seed)
    seed = covariances_in(posterior)[0].scope.fresh_seed() if seed is None else seed
    return PathwiseSampler(sample_shape, seed, antithetic=True)


def _pruning_sampler(
    original: Callable, posterior: Posterior, sample_shape: torch.Size, *, seed: int | None = None
) -> MCSampler:
    """The same paths each time, since a baseline is pruned again for every pending point."""
    members = posterior.posteriors if isinstance(posterior, PosteriorList) else [posterior]
    if seed is None and (served := [member for member in members if prefers_paths(member)]):
        # The offset keeps these paths apart from those of a sampler with the context's own seed.
        seed = covariances_in(served[0])[0].scope.fixed_seed() + 1_000_003
        return PathwiseSampler(sample_shape, seed, antithetic=True)
    return original(posterior, sample_shape=sample_shape, seed=seed)
