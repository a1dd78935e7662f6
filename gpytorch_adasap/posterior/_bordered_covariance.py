"""The lazy covariance of a bordered posterior: its parent's, less a term of low rank."""

import torch
from torch import Tensor

from ..matrix._noise import Noise
from ..support._autograd import without_curvature
from ..support._devices import narrowed, workable
from ..support._guards import guarded
from ..support._linalg import smooth_step
from ._covariance import PosteriorCovariance
from ._posterior import SystemPosterior

_SHARES = 0.25, 0.5  # Of the parent's variance. As a border explains this much, its own estimate takes over.


class BorderedCovariance(PosteriorCovariance):
    """C(x, x) − loadings @ loadingsᵀ.

    The new rows have inputs `added` and a column of `noise`, and `inverse_root` whitens their observations.
    Batch elements with the same number in `elements` have the same new rows.
    """

    _POINT_TABLES = (0, 2)
    _FINE = True

    def __init__(
        self,
        x: Tensor,
        system_indices: Tensor,
        loadings: Tensor,
        added: Tensor,
        noise: Tensor,
        inverse_root: Tensor,
        elements: Tensor,
        *,
        posteriors: tuple[SystemPosterior, ...],
    ) -> None:
        super().__init__(
            x, system_indices, loadings, added, noise, inverse_root, elements, posteriors=posteriors
        )
        self._added, self._elements = added, elements
        self._loadings, self._inverse_root, self.noise = (
            t.double() for t in (loadings, inverse_root, noise[..., 0])
        )

    def precise_entries(self, fine: bool) -> Tensor:
        return super().precise_entries(fine) - self._loadings @ self._loadings.mT

    def _precise_product(self, rhs: Tensor) -> Tensor:
        return super()._precise_product(rhs) - self._loadings @ (self._loadings.mT @ rhs.double())

    @guarded
    def _precise_variances(self) -> Tensor:
        """The parent's estimate less the exact reduction, which keeps small differences between borders.

        Where the border explains most of the variance, the parent's error would swamp what is left. There an
        estimate that includes the border takes over.
        """
        parent, explained = super()._precise_variances(), self._loadings.square().sum(-1)
        variances = (parent - explained).maximum(1e-15 * parent)
        weights = smooth_step((explained / parent - _SHARES[0]) / (_SHARES[1] - _SHARES[0]))
        elements = self._elements[..., 0].long().expand_as(weights)
        for element in elements[weights > 0].unique().tolist():
            places = ((elements == element) & (weights > 0)).nonzero(as_tuple=True)
            if (estimates := self._estimates(places)) is not None:
                variances = variances.index_put(places, variances[places].lerp(estimates, weights[places]))
        return variances

    def _estimates(self, places: tuple[Tensor, ...]) -> Tensor | None:
        """Estimated variances at some points that have the same new rows."""
        first = tuple(index[0] for index in places[:-1])
        posterior = self.posteriors[int(self.system_indices[first])]
        points, added = posterior.embed(workable(self.x)[places]), posterior.embed(self._added[first])
        estimates = posterior.estimator.bordered(points, added, Noise(self.noise[first]))
        subject = "a fantasy model's estimated variances near its new rows"
        return None if estimates is None else without_curvature(estimates, subject)

    def parent_with_border(self) -> PosteriorCovariance:
        """The parent's covariance at the new rows, and then at the points."""
        x = torch.cat([narrowed(self._added, self.x), self.x], dim=-2)
        return PosteriorCovariance(x, self.system_indices, posteriors=self.posteriors)

    def conditioned(self, samples: Tensor, normal: Tensor) -> Tensor:
        """Our samples, from those of `parent_with_border` and standard normal values for the new rows."""
        at_border, at_points = samples.double().tensor_split([self.noise.shape[-1]], dim=-1)
        observed = at_border.movedim(0, -1) + Noise(self.noise).draw(workable(normal).movedim(0, -1))
        return at_points - (self._loadings @ (self._inverse_root @ observed)).movedim(-1, 0)
