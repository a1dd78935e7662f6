"""Newton's method in a trust region, for a likelihood whose value and slope are estimates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from ._level import Level, Point

_WIDEST, _NARROWEST = 2.0, 1e-3  # Of the trust region, in the logarithm of each positive parameter.
_DAMPING = 0.1  # In nats. It stops a parameter that has no more effect, while it can still come back.
_EXPECTED = 0.6, 2.0  # A curvature that a step finds within these multiples of the model's needs no mending.
_LEAST_KEPT = 0.4  # After a step that broke its promise, the next counts for less, down to this share.
_BELIEVED = 3  # A value that is so many standard errors from what the slopes say goes before them.
_FORGONE = 40  # In goals. So little gain beyond what float64 can follow is given up without a word.
_NO_DIGITS = (
    "But the noise would be too small for float64 beside the kernel's variance, so the data is all but "
    "noiseless. The result is the best within that limit. A prior on the output scale gives a true optimum"
)
_NO_GAIN = (
    "But none gains, so the likelihood is not smooth there, or is lost in rounding or in its random error. "
    "Use float64 tensors, raise the noise's lower bound, or raise num_probes"
)


class Step(NamedTuple):
    change: Tensor
    gain: float  # That it promises.
    length: float  # In the units of the trust region.


class Summit(NamedTuple):
    """Where a climb ended."""

    point: Point
    onward: Tensor  # The position that would have come next.
    obstacle: str | None  # Why it has not converged, with a remedy.


def _mended(before: Point, after: Point) -> Tensor:
    """The information `after` a step, with a BFGS update if the slopes have shown it to be far off.

    It is too large where the model is wrong, as with repeated rows. Steps then fall short.
    """
    step, matrix = after.position - before.position, after.information
    image = matrix @ step
    change = before.slope - after.slope + (image - before.information @ step) / 2
    modelled, seen = float(step @ image), float(step @ change)
    if not modelled > 0 or _EXPECTED[0] < seen / modelled < _EXPECTED[1]:
        return matrix
    if seen < 0.2 * modelled:  # Powell's damping keeps it positive.
        change = image.lerp(change, 0.8 * modelled / (modelled - seen))
    return matrix - image.outer(image) / modelled + change.outer(change) / (step @ change)


def _units(level: Level, point: Point) -> Tensor:
    """Of the trust region. Those of the mean are so long that a step solves for its linear parameters."""
    diagonal, is_log = (
        point.information.diagonal(),
        level.coordinates.is_log | level.coordinates.is_signed_log,
    )
    own = point.position.abs().clamp(min=1).masked_fill(is_log, 1.0)
    return (level.count / diagonal).sqrt().where(~(point.moves_matrix | is_log) & (diagonal > 0), own)


def _best_step(
    level: Level, point: Point, curvature: Tensor, radius: float, keeps_headroom: bool = True
) -> Step:
    """Within the bounds and the radius."""
    if not len(point.position):
        return Step(point.position, 0.0, 0.0)
    coordinates, units = level.coordinates, _units(level, point)
    values, vectors = torch.linalg.eigh(curvature * units * units[:, None])
    roots, room, rates = (
        (values.clamp(min=0) + _DAMPING).sqrt(),
        point.headroom.room,
        point.headroom.rates * units,
    )
    lower, upper = ((end - point.position) / units for end in (coordinates.lower, coordinates.upper))
    limits = lower.clamp(-radius, 0).numpy(), upper.clamp(1e-12, radius).numpy()

    def solved(is_tight: Tensor) -> Tensor:
        """Heavy rows of the least-squares problem hold the tight limits as equations."""
        weight = 100 * float(roots.max())
        matrix = torch.cat([(vectors * roots).T, weight * rates[is_tight]])
        rhs = torch.cat([vectors.T @ (point.slope * units) / roots, weight * room[is_tight]])
        return torch.from_numpy(lsq_linear(matrix.numpy(), rhs.numpy(), limits, "bvls").x)

    scaled = solved(torch.zeros_like(room, dtype=torch.bool))
    if keeps_headroom and (is_tight := rates @ scaled > room).any():
        scaled = solved(is_tight)
    change = scaled * units
    gain = point.slope @ change - change @ curvature @ change / 2
    shared = level.shards.broadcast(torch.cat([change, torch.stack([gain, scaled.abs().max()])]))
    return Step(shared[:-2], float(shared[-2]), float(shared[-1]))


def _gain(before: Point, after: Point) -> float:
    """Over a short step, the slopes at its ends tell it better than two estimated values do."""
    change = after.value - before.value
    by_slopes = float((after.position - before.position) @ (before.slope + after.slope)) / 2
    return by_slopes if abs(by_slopes - change) < _BELIEVED * (before.error + after.error) else change


def climb(
    level: Level, point: Point, goal: float, max_steps: int, on_step: Callable[[Point], bool]
) -> Summit:
    """Until no step promises to gain `goal` nats. `on_step` hears of each better point, and says to go on."""

    def ended(step: Step, obstacle: str) -> Summit:
        promise = f"A step still promises {step.gain / level.count:.2g} nats a row."
        return Summit(point, point.position, f"{promise} {obstacle}.")

    radius, curvature, steps, trouble = 1.0, point.information, 1, _NO_GAIN
    goes_on = on_step(point)
    kept = 1.0  # The share of its promise that the last step kept.
    while (free := _best_step(level, point, curvature, _WIDEST)).gain * kept >= goal:
        if not goes_on:
            return ended(free, "It was told to stop. Fit again from here, or allow more time")
        if steps >= max_steps:
            return ended(free, f"It used up its {max_steps} steps. Fit again from here, or allow more")
        if radius < _NARROWEST:
            return ended(free, trouble)
        step, steps = _best_step(level, point, curvature, radius), steps + 1
        try:
            gain, trouble = _gain(point, trial := level(point.position + step.change)), _NO_GAIN
        except ValueError as error:
            gain, trouble = 0.0, f"But the model fails there: {str(error).rstrip('.')}"
        kept = min(1.0, max(_LEAST_KEPT, gain / step.gain)) if step.gain > free.gain / 2 else 1.0
        if not gain > 0:
            radius = step.length / 3
            continue
        if gain < 0.25 * step.gain:
            radius = step.length / 2
        elif gain > 0.5 * step.gain:
            radius = min(_WIDEST, max(radius, 2 * step.length))
        curvature, point = _mended(point, trial), trial
        goes_on = on_step(point)
    if (beyond := _best_step(level, point, curvature, _WIDEST, keeps_headroom=False)).gain > _FORGONE * goal:
        return ended(beyond, _NO_DIGITS)
    return Summit(point, point.position + free.change, None)
