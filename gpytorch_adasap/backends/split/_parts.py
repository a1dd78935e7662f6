"""Splits a profile into a smooth part and a near part, and predicts the error that a grid leaves.

Within the radius, the smooth part is an even polynomial that joins the profile with its value and slope.
Its other coefficients minimise the part of its spectrum that splines on the grid would miss or alias.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.polynomial import chebyshev
from scipy import special

from ..cpu.sparse._splines import ORDER
from ._profile import Profile

SPACINGS = 2.0 ** (np.arange(-112, 16) / 8)  # Of a grid, in the units of the points.
RADII = np.array([0, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 10, 12])  # Of the near part, in cells.
BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}  # The volume of the unit ball.
_STEP = 0.05
_FREQUENCIES = np.arange(_STEP / 2, 16, _STEP)  # In radians a cell.
_HIGHEST_DEGREE = 40
_KEPT = 32  # Profiles whose fits are kept. Training makes a new shape at each step.


def _joined(profile: Profile, radius: ndarray, squares: ndarray) -> ndarray:
    """The parabola that joins the profile at the radius, at these squared shares of the radius."""
    return profile.values(radius) + profile.slopes(radius) * radius * (squares - 1) / 2


class _Fit(NamedTuple):
    """For each of the `SPACINGS`."""

    bumps: ndarray  # The Chebyshev series, in 2s² − 1, that (1 − s²)² multiplies at a share s of the radius.
    squares: ndarray  # The integral of the entries' squared error, over cells.
    peaks: ndarray  # About their largest error.


@functools.lru_cache(3)
def _spectra(profile: Profile, axes: int) -> ndarray:
    """By frequency and spacing."""
    return profile.spectrum(axes, _FREQUENCIES[:, None] / SPACINGS) / SPACINGS**axes


@functools.lru_cache(_KEPT * len(RADII))
def _fit(profile: Profile, axes: int, cells: float) -> _Fit:
    x, spacings = _FREQUENCIES[:, None], SPACINGS[None]
    aliased = (x.clip(max=math.pi) / (2 * math.pi - x.clip(max=math.pi))) ** ORDER
    lost = np.minimum(2 * aliased, 2**0.5)  # The share of a wave that is missing or in the wrong place.
    shells = axes * BALL[axes] * x ** (axes - 1) * _STEP / (2 * math.pi) ** axes
    spectra, bumps = _spectra(profile, axes).copy(), np.zeros((1, len(SPACINGS)))
    if cells:
        nodes, weights = special.roots_legendre(128)
        s = (nodes[:, None] + 1) / 2
        phases = x * cells * s.T
        waves = np.cos(phases) if axes == 1 else special.j0(phases) if axes == 2 else np.sin(phases) / phases
        transform = waves * (weights / 2 * cells**axes * axes * BALL[axes] * s.T ** (axes - 1))
        radii = cells * spacings
        spectra -= transform @ (profile.values(radii * s) - _joined(profile, radii, s**2))
        basis = transform @ ((1 - s**2) ** 2 * chebyshev.chebvander(2 * s[:, 0] ** 2 - 1, int(cells) + 1))
        emphasis = lost * np.sqrt(shells)
        bumps = np.linalg.lstsq(emphasis * basis, -emphasis * spectra, rcond=None)[0]
        spectra += basis @ bumps
    errors = lost * np.abs(spectra)
    return _Fit(bumps.T, (errors**2 * shells).sum(0), (errors * shells).sum(0) / 2)


@functools.lru_cache(_KEPT)
def entry_errors(profile: Profile, axes: int) -> tuple[ndarray, ndarray]:
    """By radius and spacing: the integral of the entries' squared error over cells, and about the largest."""
    fits = [_fit(profile, axes, cells) for cells in RADII.tolist()]
    return np.stack([fit.squares for fit in fits]), np.stack([fit.peaks for fit in fits])


class Parts(NamedTuple):
    """One way to split a profile. With no `bumps`, there is no smooth part."""

    profile: Profile
    radius: float
    bumps: ndarray | None = None

    @classmethod
    def for_grid(cls, profile: Profile, axes: int, radius_index: int, spacing_index: int) -> "Parts":
        cells = float(RADII[radius_index])
        return cls(profile, cells * SPACINGS[spacing_index], _fit(profile, axes, cells).bumps[spacing_index])

    def smooth(self, r: ndarray, slope: bool = False) -> ndarray:
        """The smooth part, or its derivative."""
        if self.bumps is None:
            return np.zeros_like(r)
        values, inside = (self.profile.slopes if slope else self.profile.values)(r), r < self.radius
        if inside.any():
            radius, s = np.array(self.radius), r[inside] / self.radius
            series = chebyshev.chebmul(self.bumps, [3 / 8, -1 / 2, 1 / 8])  # Times (1 − s²)².
            if slope:
                bump = chebyshev.chebval(2 * s**2 - 1, chebyshev.chebder(series)) * 4 / radius
                values[inside] = s * (self.profile.slopes(radius) + bump)
            else:
                values[inside] = _joined(self.profile, radius, s**2) + chebyshev.chebval(2 * s**2 - 1, series)
        return values

    def near_polynomial(self, error: float, slope: bool = False) -> ndarray:
        """The near part or its derivative, as `NearSums` takes it, with entries right to about `error`."""
        u = chebyshev.chebpts1(4 * _HIGHEST_DEGREE)
        r = (u + 1) * (self.radius / 2)
        values = (self.profile.slopes if slope else self.profile.values)(r) - self.smooth(r, slope)
        # It has to vanish at the radius. Bending its far end harms the fewest entries.
        if self.bumps is None:
            values -= values[-1] * (r / self.radius) ** 12
        basis, triangle = np.linalg.qr((1 - u[:, None]) * chebyshev.chebvander(u, _HIGHEST_DEGREE))
        shares = values @ basis
        misses = np.abs(values[:, None] - (basis * shares).cumsum(1)).max(0)
        terms = 1 + int((misses <= max(error, 2 * misses.min())).argmax())
        series = np.linalg.solve(triangle[:terms, :terms], shares[:terms])
        return chebyshev.cheb2poly(series)[::-1]
