"""The exponential, logarithm, cosine and sine of a SIMD vector, as polynomials that are right to rounding."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy import ndarray

from ._simd import Intrinsic, Vector, call_llvm, lanewise


def _polynomial(builder: ir.IRBuilder, coefficients: Iterable[float], x: ir.Value) -> ir.Value:
    """Horner's rule, with the highest power's coefficient first."""
    total, *rest = (ir.Constant(x.type, [float(number)] * x.type.count) for number in coefficients)
    for coefficient in rest:
        total = call_llvm(builder, "fmuladd", total, x, coefficient)
    return total


def _exp2_coefficients(degree: int) -> list[float]:
    """A near-minimax polynomial for 2**f on [-1/2, 1/2] that is exactly 1 at 0, highest power first."""
    nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree) / 2
    slopes = np.expm1(nodes * math.log(2)) / nodes
    return [*np.linalg.solve(np.vander(nodes), slopes), 1.0]


@intrinsic
def exp_negative(typing: TypingContext, t: Vector) -> Intrinsic:
    """exp(-t) to rounding, for t from 0 to where it would underflow. libm's does not vectorise."""
    bits = t.dtype.bitwidth
    mantissa, degree = (23, 6) if bits == 32 else (52, 12)

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        def constant(number: float) -> ir.Value:
            return ir.Constant(value.type, [float(number)] * t.lanes)

        # Adding this leaves the nearest whole exponent in the low bits of the mantissa.
        rounder, rate = constant(1.5 * 2**mantissa), constant(-math.log2(math.e))
        shifted = call_llvm(builder, "fmuladd", value, rate, rounder)
        fraction = call_llvm(builder, "fmuladd", value, rate, builder.fsub(rounder, shifted))
        power = _polynomial(builder, _exp2_coefficients(degree), fraction)
        whole = ir.VectorType(ir.IntType(bits), t.lanes)
        exponent = builder.shl(builder.bitcast(shifted, whole), ir.Constant(whole, [mantissa] * t.lanes))
        scale = builder.add(exponent, builder.bitcast(constant(1), whole))
        return builder.fmul(power, builder.bitcast(scale, value.type))

    return lanewise(emit, t)


@intrinsic
def log1p(typing: TypingContext, x: Vector) -> Intrinsic:
    """log(1 + x) to rounding, for x that is not negative."""
    bits = x.dtype.bitwidth
    mantissa, terms = (23, 5) if bits == 32 else (52, 11)

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        def constant(number: float) -> ir.Value:
            return ir.Constant(value.type, [float(number)] * x.lanes)

        whole, one = ir.VectorType(ir.IntType(bits), x.lanes), constant(1)
        shift, total = ir.Constant(whole, [mantissa] * x.lanes), builder.fadd(value, one)
        # 1 + x = 2ᵏm, with m between √½ and √2.
        above = builder.sub(builder.bitcast(total, whole), builder.bitcast(constant(0.5**0.5), whole))
        k = builder.lshr(above, shift)
        inverse = builder.bitcast(builder.sub(builder.bitcast(one, whole), builder.shl(k, shift)), value.type)
        excess = call_llvm(builder, "fmuladd", value, inverse, builder.fsub(inverse, one))  # m − 1
        t = builder.fdiv(excess, builder.fadd(excess, constant(2)))
        series = _polynomial(builder, [2 / (2 * j + 1) for j in reversed(range(terms))], builder.fmul(t, t))
        # Placed in the low bits of a large power of two, k becomes a float without a conversion.
        large = constant(2**mantissa)
        exponent = builder.fsub(
            builder.bitcast(builder.or_(k, builder.bitcast(large, whole)), value.type), large
        )
        return call_llvm(builder, "fmuladd", exponent, constant(math.log(2)), builder.fmul(t, series))

    return lanewise(emit, x)


def _wave_coefficients(terms: int) -> list[ndarray]:
    """Near-minimax polynomials in f² for cos(2πf) and sin(2πf) / f on [-1/2, 1/2], highest power first."""
    nodes = np.cos(np.pi * (np.arange(terms) + 0.5) / (2 * terms)) / 2
    waves = np.cos(2 * np.pi * nodes), np.sin(2 * np.pi * nodes) / nodes
    return [np.linalg.solve(np.vander(nodes**2), wave) for wave in waves]


@intrinsic
def cos_sin(typing: TypingContext, turns: Vector) -> Intrinsic:
    """Of an angle in whole turns."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        fraction = builder.fsub(values[0], call_llvm(builder, "rint", values[0]))
        square = builder.fmul(fraction, fraction)
        cosine, sine = (
            _polynomial(builder, coefficients, square)
            for coefficients in _wave_coefficients(7 if turns.dtype.bitwidth == 32 else 11)
        )
        return context.make_tuple(builder, signature.return_type, [cosine, builder.fmul(sine, fraction)])

    return types.UniTuple(turns, 2)(turns), generate
