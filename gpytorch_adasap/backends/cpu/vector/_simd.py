"""A SIMD vector type for numba.

A vector spans several registers. LLVM splits it, which blocks every loop over registers and hides
latency without any unrolling in the loops themselves.
"""

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# What an intrinsic returns for the types of its arguments: its signature, and a generator of its code.
Intrinsic = tuple[Signature, Callable[..., ir.Value | None]]

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Four accumulating vectors must fit in half of the register file.
VECTOR_BYTES = 256 if "+avx512f" in _FEATURES else 64
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    """The numba type of some floats, by default `VECTOR_BYTES` of them. Its operators broadcast scalars."""

    def __init__(self, dtype: types.Float, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"AdasapVector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, source: types.Type, vector: Vector
) -> ir.Value:
    """Broadcast a value to all lanes, unless it is a vector already."""
    if isinstance(source, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, source, vector.dtype), _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, vector.lanes), None))


def call_llvm(builder: ir.IRBuilder, name: str, *operands: ir.Value) -> ir.Value:
    """Call the LLVM intrinsic of this name for the operands' vector type."""
    kind = operands[0].type
    suffix = f"v{kind.count}f{32 if isinstance(kind.element, ir.FloatType) else 64}"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def lanewise(
    emit: Callable[..., ir.Value], *operands: types.Type, result: types.Type | None = None
) -> Intrinsic:
    """The signature and code of an operation whose scalar operands are broadcast."""
    vector = next(operand for operand in operands if isinstance(operand, Vector))

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, vector) for pair in pairs))

    return (result or vector)(*operands), generate


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    vector: Vector,
    values: Sequence[ir.Value],
) -> ir.Value:
    """Of a vector in the array `values[0]`, at the flat offset `values[1]`."""
    data = context.make_array(array_type)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), context.get_value_type(vector).as_pointer())


def _loading(array: types.Array, vector: Vector) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, array, vector, values), align=4)

    return vector(array, types.int64), generate


@intrinsic
def lanes(typing: TypingContext, array: types.Array) -> Intrinsic:
    """The number of an array's elements that fill a vector."""
    count = Vector(array.dtype).lanes
    return types.int64(array), lambda *_: _INT64(count)


@intrinsic
def load(typing: TypingContext, array: types.Array, offset: types.Type) -> Intrinsic:
    """The vector that starts at a flat offset. Nothing checks the bounds."""
    return _loading(array, Vector(array.dtype))


@intrinsic
def load_eight(typing: TypingContext, array: types.Array, offset: types.Type) -> Intrinsic:
    """The same with eight lanes, whatever the processor."""
    return _loading(array, Vector(array.dtype, 8))


@intrinsic
def store(typing: TypingContext, array: types.Array, offset: types.Type, vector: Vector) -> Intrinsic:
    """Write a vector at a flat offset. Nothing checks the bounds."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> None:
        builder.store(values[2], _address(context, builder, array, vector, values), align=4)

    return types.void(array, types.int64, vector), generate


@intrinsic
def element(typing: TypingContext, array: types.Array, offset: types.Type) -> Intrinsic:
    """One entry at a flat offset, without numba's test for negative indices."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return array.dtype(array, types.int64), generate


@intrinsic
def filled(typing: TypingContext, like: types.Array, value: types.Type) -> Intrinsic:
    """A vector with the dtype of the array `like`, and `value` in every lane."""
    vector = Vector(like.dtype)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return _as_vector(context, builder, values[1], value, vector)

    return vector(like, value), generate


@intrinsic
def fma(typing: TypingContext, a: types.Type, b: types.Type, c: types.Type) -> Intrinsic:
    return lanewise(lambda builder, *values: call_llvm(builder, "fmuladd", *values), a, b, c)


@intrinsic
def sqrt(typing: TypingContext, a: types.Type) -> Intrinsic:
    return lanewise(lambda builder, value: call_llvm(builder, "sqrt", value), a)


@intrinsic
def minimum(typing: TypingContext, a: types.Type, b: types.Type) -> Intrinsic:
    """Keeps a NaN in `a`."""
    return lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", y, x), y, x), a, b)


@intrinsic
def maximum(typing: TypingContext, a: types.Type, b: types.Type) -> Intrinsic:
    return lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", y, x), y, x), a, b)


@intrinsic
def at_most(typing: TypingContext, a: types.Type, b: types.Type) -> Intrinsic:
    """A bit for each lane in which `a` does not exceed `b`."""

    def emit(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_unordered("<=", x, y), ir.IntType(x.type.count))
        return builder.zext(bits, _INT64)

    return lanewise(emit, a, b, result=types.int64)


@intrinsic
def lane_sum(typing: TypingContext, vector: Vector) -> Intrinsic:
    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        while half := value.type.count // 2:
            masks = (ir.Constant(ir.VectorType(_INT32, half), list(range(at, at + half))) for at in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, mask) for mask in masks))
        return builder.extract_element(value, _INT32(0))

    return lanewise(emit, vector, result=vector.dtype)


@intrinsic
def lowest_bit(typing: TypingContext, bits: types.Type) -> Intrinsic:
    """The position of the lowest bit that is set."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


def _define_operator(function: Callable[..., object], instruction: str) -> None:
    """Make a Python operator on vectors compile to one LLVM instruction."""

    def signature_for(*operands: types.Type) -> Intrinsic:
        return lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y), *operands)

    @type_callable(function)
    def typing(context: TypingContext) -> Callable[..., types.Type | None]:
        return lambda a, b: next((operand for operand in (a, b) if isinstance(operand, Vector)), None)

    # An overload would be a function of its own to compile, for each pair of types.
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(lambda *given: signature_for(*given[2].args)[1](*given))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
