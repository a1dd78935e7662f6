"""Patches of the acquisition functions that sample a baseline once, and new points beside it at each call.

Stock code keeps the two consistent by a Cholesky factor of the baseline's covariance. Paths need none, and
need not visit the baseline again.
"""

import copy
from collections.abc import Callable

import torch
from botorch.acquisition.cached_cholesky import CachedCholeskyMCSamplerMixin as Noisy
from botorch.posteriors import Posterior, PosteriorList
from botorch.sampling import ListSampler, MCSampler
from botorch.utils.multi_objective.hypervolume import NoisyExpectedHypervolumeMixin
from torch import Tensor

from ..context._scope import current_scope
from ._path_samples import covariances_in, path_samples
from ._stock_samplers import paths_of

_SOURCE = "_adasap_baseline_source"  # An attribute that only a baseline from paths has.


def _source(sampler: MCSampler, posterior: Posterior) -> tuple[int, ...]:
    """What a seed's samples depend on: the number of features of each set of paths, if there are any."""
    if isinstance(posterior, PosteriorList):
        samplers = (
            sampler.samplers if isinstance(sampler, ListSampler) else [sampler] * len(posterior.posteriors)
        )
        return sum(map(_source, samplers, posterior.posteriors), ())
    if paths_of(sampler, posterior) is None:
        return ()
    return (covariances_in(posterior)[0].scope.options.num_features,)


def _note_source(function: Noisy, source: tuple[int, ...]) -> None:
    vars(function).pop(_SOURCE, None)
    if source:
        setattr(function, _SOURCE, source)


def _baseline_root(original: Callable, self: Noisy, posterior: Posterior) -> Tensor:
    source = _source(self.sampler, posterior)
    _note_source(self, source)
    return posterior.mean.new_zeros(0, 0) if source else original(self, posterior)


def _set_cell_bounds(original: Callable, self: NoisyExpectedHypervolumeMixin, num_new_points: int) -> None:
    """Without a cached root, nothing else sees where the baseline's samples came from."""
    original(self, num_new_points)
    if not self._cache_root and len(self.X_baseline):
        with torch.no_grad():
            is_inside = current_scope() is not None
            _note_source(
                self, _source(self.sampler, self.model.posterior(self.X_baseline[:1])) if is_inside else ()
            )


@torch.no_grad()
def _sample_baseline_again(function: Noisy) -> None:
    if isinstance(function, NoisyExpectedHypervolumeMixin):
        function.base_sampler = None
        function._set_cell_bounds(num_new_points=len(function.X_baseline))
    else:
        posterior = function.model.posterior(
            function.X_baseline, posterior_transform=function.posterior_transform
        )
        function.baseline_samples = samples = function.get_posterior_samples(posterior)
        function.baseline_obj = objective = function.objective(samples, X=function.X_baseline)
        function.base_sampler = copy.deepcopy(function.sampler)
        function._baseline_best_f = function._compute_best_feasible_objective(samples=samples, obj=objective)
        function._baseline_L = function._compute_root_decomposition(posterior=posterior)
    function.q_in = -1


def _new_samples(original: Callable, self: Noisy, posterior: Posterior, q_in: int) -> Tensor:
    """Samples at the last `q_in` points, which go with those of the baseline before them."""
    has_baseline = getattr(self, "base_sampler", None) is not None
    # It was made inside a context and is called outside, or the other way round.
    if has_baseline and _source(self.sampler, posterior) != getattr(self, _SOURCE, ()):
        _sample_baseline_again(self)
        self._set_sampler(q_in=q_in, posterior=posterior)
    if (choice := paths_of(self.sampler, posterior)) is None:
        return original(self, posterior, q_in)
    return path_samples(posterior, choice, last=q_in)
