"""The smooth part's product: spread to a grid, convolve by FFT, and interpolate."""

import math

import numpy as np
import torch
from numpy import ndarray
from scipy import fft
from scipy.interpolate import BSpline
from torch import Tensor

from ..cpu.sparse._splines import ORDER, add_interpolated, spread
from ._plan import Plan, grid_shape

_DECAY = 0.535  # From node to node, of a sample's pull on the interpolating spline.
_THREADED_CELLS = 1 << 17
_CELLS_AT_ONCE = 1 << 21  # Small grids are transformed several at a time.


def _periodic(values: Tensor, length: int, is_odd: bool) -> Tensor:
    """Along the last axis: an even or odd sequence from its values at 0, 1, 2…, with zeros in between."""
    out, count = values.new_zeros(*values.shape[:-1], length), values.shape[-1]
    out[..., length - count + 1 :] = values[..., 1:].flip(-1) * (-1 if is_odd else 1)
    out[..., :count] = values
    return out


def _half_spectrum(samples: Tensor, offsets: int, length: int, is_odd: bool) -> Tensor:
    """Along the last axis: from a kernel's samples to the real spectrum of its coefficients between splines.

    The coefficients are cut to the offsets that matter only after the splines' smoothing is undone. So the
    grid needs no room for the kernel to fade.
    """
    period = 2 * fft.next_fast_len(samples.shape[-1], real=True)
    at_nodes = BSpline.basis_element(np.arange(ORDER + 1) - ORDER / 2)(np.arange(ORDER // 2))
    smoothing = torch.fft.rfft(_periodic(torch.from_numpy(at_nodes), period, False)).real.square()
    coefficients = torch.fft.irfft(torch.fft.rfft(_periodic(samples, period, is_odd)).div_(smoothing), period)
    spectrum = torch.fft.rfft(_periodic(coefficients[..., : offsets + 1], length, is_odd))
    return spectrum.imag if is_odd else spectrum.real


class GridSums:
    """For points inside the plan's box."""

    def __init__(
        self, targets: ndarray, sources: ndarray, plan: Plan, scale: float, error: float, dtype: torch.dtype
    ) -> None:
        """`error` is relative to the term's `scale`."""
        self._plan, self._scale, self._dtype = plan, scale, dtype
        nodes, offsets = grid_shape(plan.box.high - plan.box.low, plan.spacing, plan.reach)
        self._shape, self._offsets = tuple(map(int, nodes)), tuple(map(int, offsets))
        self._lengths = [2 * fft.next_fast_len(math.ceil(total / 2), real=True) for total in nodes + offsets]
        self._margin = max(ORDER, math.ceil(math.log(error / 1000) / math.log(_DECAY)))
        self._sources = (sources - plan.box.low) / plan.spacing
        self._targets = self._sources if targets is sources else (targets - plan.box.low) / plan.spacing
        self._spectra: dict[int, ndarray] = {}

    def _spectrum(self, derivative: int) -> ndarray:
        """Of the smooth part, or of its derivative along an axis, less a factor of i."""
        plan = self._plan
        steps = (plan.spacing * np.arange(count + self._margin) for count in self._offsets)
        places = np.meshgrid(*steps, indexing="ij", sparse=True)
        distances = np.sqrt(sum(place**2 for place in places))
        samples = plan.parts.smooth(distances, derivative >= 0) * self._scale
        if derivative >= 0:
            samples *= places[derivative] / distances.clip(min=1e-300)
        spectrum = torch.from_numpy(samples)
        for axis, (offsets, length) in enumerate(zip(self._offsets, self._lengths, strict=True)):
            spectrum = _half_spectrum(
                spectrum.movedim(axis, -1), offsets, length, axis == derivative
            ).movedim(-1, axis)
        spectrum = spectrum.to(self._dtype) / math.prod(self._lengths)
        for axis, length in enumerate(self._lengths[:-1]):
            mirrored = spectrum.narrow(axis, 1, length // 2 - 1).flip(axis)
            spectrum = torch.cat([spectrum, -mirrored if axis == derivative else mirrored], axis)
        return spectrum.contiguous().numpy()

    def add(self, out: ndarray, vectors: ndarray, derivative: int = -1) -> None:
        if derivative not in self._spectra:
            self._spectra = {derivative: self._spectrum(derivative)}
        step = max(1, _CELLS_AT_ONCE // math.prod(self._lengths))
        for first in range(0, len(vectors), step):
            grids = spread(
                self._sources, vectors[first : first + step], self._shape, self._spectra[derivative].dtype
            )
            add_interpolated(out[first : first + step], self._targets, self._convolved(grids, derivative))

    def _convolved(self, grids: ndarray, derivative: int) -> ndarray:
        """Axis by axis, which spares the lines of pure padding. SciPy does that twice as fast as torch."""
        *lengths, last = self._lengths
        with fft.set_workers(torch.get_num_threads() if grids.size > _THREADED_CELLS else 1):
            waves = fft.rfft(grids, last)
            for axis, length in reversed(list(enumerate(lengths, 1))):
                waves = fft.fft(waves, length, axis, overwrite_x=True)
            waves *= self._spectra[derivative] if derivative < 0 else 1j * self._spectra[derivative]
            for axis, nodes in enumerate(self._shape[:-1], 1):
                waves = fft.ifft(waves, None, axis, "forward", overwrite_x=True)[
                    (slice(None),) * axis + (slice(nodes),)
                ]
            return fft.irfft(waves, last, norm="forward")
