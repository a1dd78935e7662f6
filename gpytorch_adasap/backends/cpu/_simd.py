"""A SIMD vector type for numba.

A vector spans several registers. LLVM splits it, which blocks every loop over registers and hides
latency without any unrolling in the loops themselves.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model
from numpy import ndarray

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Four accumulating vectors must fit in half of the register file.
VECTOR_BYTES = 256 if "+avx512f" in _FEATURES else 64
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"AdasapVector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _as_vector(context: Any, builder: Any, value: Any, source: Any, vector: Vector) -> Any:
    if isinstance(source, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, source, vector.dtype), _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, vector.lanes), None))


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = operands[0].type
    suffix = f"v{kind.count}f{32 if isinstance(kind.element, ir.FloatType) else 64}"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def _lanewise(emit: Callable[..., Any], *operands: Any, result: Any = None) -> tuple[Any, Any]:
    """The signature and code of an operation whose scalar operands are broadcast."""
    vector = next(operand for operand in operands if isinstance(operand, Vector))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, vector) for pair in pairs))

    return (result or vector)(*operands), generate


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    pointer = context.get_value_type(Vector(array_type.dtype)).as_pointer()
    return builder.bitcast(builder.gep(data, [offset]), pointer)


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    count = Vector(array.dtype).lanes
    return types.int64(array), lambda *_: _INT64(count)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return Vector(array.dtype)(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.int64, vector), generate


@intrinsic
def element(typing: Any, array: Any, offset: Any) -> Any:
    """One entry at a flat offset, without numba's test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return array.dtype(array, types.int64), generate


@intrinsic
def filled(typing: Any, like: Any, value: Any) -> Any:
    vector = Vector(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[1], value, vector)

    return vector(like, value), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    return _lanewise(lambda builder, *values: _call(builder, "fmuladd", *values), a, b, c)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _lanewise(lambda builder, value: _call(builder, "sqrt", value), a)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """Keeps a NaN in `a`."""
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", y, x), y, x), a, b)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", y, x), y, x), a, b)


@intrinsic
def at_most(typing: Any, a: Any, b: Any) -> Any:
    """A bit for each lane in which `a` does not exceed `b`."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("<=", x, y), ir.IntType(x.type.count))
        return builder.zext(bits, _INT64)

    return _lanewise(emit, a, b, result=types.int64)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


def _polynomial(builder: Any, coefficients: Iterable[float], x: Any) -> Any:
    total, *rest = (ir.Constant(x.type, [float(number)] * x.type.count) for number in coefficients)
    for coefficient in rest:
        total = _call(builder, "fmuladd", total, x, coefficient)
    return total


def _exp2_coefficients(degree: int) -> list[float]:
    """A near-minimax polynomial for 2**f on [-1/2, 1/2] that is exactly 1 at 0, highest power first."""
    nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree) / 2
    slopes = np.expm1(nodes * math.log(2)) / nodes
    return [*np.linalg.solve(np.vander(nodes), slopes), 1.0]


@intrinsic
def exp_negative(typing: Any, t: Any) -> Any:
    """exp(-t) to rounding, for t from 0 to where it would underflow. libm's does not vectorise."""
    bits = t.dtype.bitwidth
    mantissa, degree = (23, 6) if bits == 32 else (52, 12)

    def emit(builder: Any, value: Any) -> Any:
        def constant(number: float) -> Any:
            return ir.Constant(value.type, [float(number)] * t.lanes)

        # Adding this leaves the nearest whole exponent in the low bits of the mantissa.
        rounder, rate = constant(1.5 * 2**mantissa), constant(-math.log2(math.e))
        shifted = _call(builder, "fmuladd", value, rate, rounder)
        fraction = _call(builder, "fmuladd", value, rate, builder.fsub(rounder, shifted))
        power = _polynomial(builder, _exp2_coefficients(degree), fraction)
        whole = ir.VectorType(ir.IntType(bits), t.lanes)
        exponent = builder.shl(builder.bitcast(shifted, whole), ir.Constant(whole, [mantissa] * t.lanes))
        scale = builder.add(exponent, builder.bitcast(constant(1), whole))
        return builder.fmul(power, builder.bitcast(scale, value.type))

    return _lanewise(emit, t)


def _wave_coefficients(terms: int) -> list[ndarray]:
    """Near-minimax polynomials in f² for cos(2πf) and sin(2πf) / f on [-1/2, 1/2], highest power first."""
    nodes = np.cos(np.pi * (np.arange(terms) + 0.5) / (2 * terms)) / 2
    waves = np.cos(2 * np.pi * nodes), np.sin(2 * np.pi * nodes) / nodes
    return [np.linalg.solve(np.vander(nodes**2), wave) for wave in waves]


@intrinsic
def cos_sin(typing: Any, turns: Any) -> Any:
    """Of an angle in whole turns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fraction = builder.fsub(values[0], _call(builder, "rint", values[0]))
        square = builder.fmul(fraction, fraction)
        cosine, sine = (
            _polynomial(builder, coefficients, square)
            for coefficients in _wave_coefficients(7 if turns.dtype.bitwidth == 32 else 11)
        )
        return context.make_tuple(builder, signature.return_type, [cosine, builder.fmul(sine, fraction)])

    return types.UniTuple(turns, 2)(turns), generate


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y), a, b)

    def choose(*operands: Any) -> Any:
        if any(isinstance(operand, Vector) for operand in operands):
            return lambda a, b: apply(a, b)
        return None

    overload(function)(lambda a, b: choose(a, b))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
