"""A Monte Carlo sampler that evaluates fixed posterior paths."""

import torch
from botorch.posteriors import Posterior, PosteriorList, TransformedPosterior
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import get_sampler
from torch import Tensor

from ..support._checks import check_flag, check_integer
from ._path_samples import PathChoice, covariances_in, path_samples


class PathwiseSampler(MCSampler):
    """Samples that are the same functions at every call, and differentiable in X. They cost one solve.

    Inside `adasap()`, BoTorch picks this sampler by itself. A posterior that stock code made, such as one
    below `min_size`, goes to BoTorch's default sampler with the same seed.

    Args:
        sample_shape: The shape of the samples' leading dimensions.
        seed: Fixes the paths. By default it is drawn from torch's generator.
        antithetic: Follow each path by its reflection in the mean. That halves the solve, and makes the
            samples' mean exact. Default False, for independent samples.
    """

    antithetic = False  # For samplers that were pickled without it.

    def __init__(
        self, sample_shape: torch.Size, seed: int | None = None, *, antithetic: bool = False
    ) -> None:
        if not isinstance(sample_shape, tuple | list):
            raise TypeError(f"sample_shape must be a torch.Size, got {sample_shape!r}.")
        for size in sample_shape:
            check_integer("sample_shape", size, 1)
        if seed is not None:
            check_integer("seed", seed, 0)
        check_flag("antithetic", antithetic)
        super().__init__(torch.Size(sample_shape), seed)
        self.antithetic = antithetic
        self._stock = torch.nn.ModuleDict()

    def forward(self, posterior: Posterior) -> Tensor:
        """Samples of shape sample_shape × batch × q × outputs."""
        return self._sample(posterior, ())

    def _sample(self, posterior: Posterior, branch: tuple[int, ...]) -> Tensor:
        """`branch` is the posterior's place within lists of posteriors, and gives it seeds of its own."""
        if covariances_in(posterior):
            return path_samples(posterior, self._choice(), branch)
        if isinstance(posterior, TransformedPosterior):
            return posterior._sample_transform(self._sample(posterior._posterior, branch))
        if isinstance(posterior, PosteriorList):
            parts = [
                self._sample(part, (*branch, index + 1)) for index, part in enumerate(posterior.posteriors)
            ]
            return posterior._reshape_and_cat(tensors=parts)
        return self._stock_sampler(posterior, branch)(posterior)

    def _choice(self) -> PathChoice:
        return PathChoice(self.sample_shape, self.seed, self.antithetic)

    def _stock_sampler(self, posterior: Posterior, branch: tuple[int, ...]) -> MCSampler:
        if str(branch) not in self._stock:
            self._stock[str(branch)] = get_sampler(posterior, self.sample_shape, seed=self.seed + sum(branch))
        return self._stock[str(branch)]

    def _update_base_samples(self, posterior: Posterior, base_sampler: MCSampler) -> None:
        """Paths agree on shared points by themselves. Only stock samplers have base samples to line up."""
        self._instance_check(base_sampler)
        self.seed = base_sampler.seed
        if "()" in base_sampler._stock and not covariances_in(posterior):
            own = self._stock_sampler(posterior, ())
            own._update_base_samples(posterior, base_sampler._stock["()"])
            self.base_samples = own.base_samples
