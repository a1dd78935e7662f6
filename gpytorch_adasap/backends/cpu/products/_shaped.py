"""Compiled values and gradients of the profiles that have a shape, from their separations."""

import math

from numpy import ndarray

from ....kernels._formula import CATEGORY, DECAY, MIXTURE, RATIONAL
from ..vector._jit import helper, inlined
from ..vector._simd import Vector, filled, fma, lanes, load, maximum, minimum, sqrt, store
from ..vector._simd_functions import cos_sin, exp_negative, log1p

_TURN = 2 * math.pi


@inlined
def _differs(separation: Vector) -> Vector:
    return minimum(separation * 1e38, 1.0)


@inlined
def _power_law(profile: int, separation: Vector, shape: float, cap: float) -> tuple[Vector, Vector, Vector]:
    """x, log(1 + x), and the power of 1 + x that a `RATIONAL`, `POWER` or `DECAY` profile takes."""
    x, rate = separation, -shape
    if profile == RATIONAL:
        x, rate = fma(separation, 1 / shape, 0.0), shape
    elif profile == DECAY:
        x, rate = sqrt(separation), shape
    logarithm = log1p(x)
    return x, logarithm, exp_negative(minimum(logarithm * rate, cap))


@helper
def apply_shaped(profile: int, shape: ndarray, count: int, values: ndarray, cap: float) -> None:
    """Turn separations into a factor's values, in place."""
    width, parts = lanes(values), len(shape) // 3
    for at in range(0, count * width, width):
        separation = load(values, at)
        if profile == CATEGORY:
            value = fma(_differs(separation), shape[0] - 1, 1.0)
        elif profile == MIXTURE:
            value, r = filled(values, 0.0), sqrt(separation)
            for part in range(parts):
                envelope = exp_negative(minimum(separation * shape[parts + part], cap)) * shape[part]
                value = fma(envelope, cos_sin(r * shape[2 * parts + part])[0], value)
        else:
            value = _power_law(profile, separation, shape[0], cap)[2]
            if profile == DECAY:
                value = value + shape[1]
        store(values, at, value)


@inlined
def _add(sums: ndarray, index: int, value: Vector) -> None:
    store(sums, index * lanes(sums), load(sums, index * lanes(sums)) + value)


@helper
def shaped_gradient(
    profile: int,
    shape: ndarray,
    count: int,
    separations: ndarray,
    weights: ndarray,
    scale: float,
    sums: ndarray,
    cap: float,
) -> None:
    """Add the gradient in the shape to `sums`, and multiply the `weights` by the factor's slope."""
    width, parts = lanes(weights), len(shape) // 3
    for at in range(0, count * width, width):
        separation, slope = load(separations, at), filled(weights, 0.0)
        weight = load(weights, at) * scale
        if profile == CATEGORY:
            _add(sums, 0, weight * _differs(separation))
        elif profile == MIXTURE:
            r = sqrt(separation)
            for part in range(parts):
                mass, rate, frequency = shape[part], shape[parts + part], shape[2 * parts + part]
                envelope = exp_negative(minimum(separation * rate, cap))
                cosine, sine = cos_sin(r * frequency)
                even, odd = envelope * cosine, envelope * sine * (-_TURN * mass)
                _add(sums, part, weight * even)
                _add(sums, parts + part, weight * even * separation * -mass)
                _add(sums, 2 * parts + part, weight * odd * r)
                slope = slope + even * (-2 * rate * mass) + odd * frequency / maximum(r, 1e-15)
        else:
            x, logarithm, value = _power_law(profile, separation, shape[0], cap)
            slope = value / (x + 1.0)
            if profile == RATIONAL:
                _add(sums, 0, weight * (slope * x - value * logarithm))
                slope = slope * -2.0
            elif profile == DECAY:
                _add(sums, 0, weight * value * logarithm * -1.0)
                _add(sums, 1, weight)
                slope = slope * -shape[0] / maximum(x, 1e-15)
            else:
                _add(sums, 0, weight * value * logarithm)
                slope = slope * shape[0]
        store(weights, at, load(weights, at) * slope)
