"""The vocabulary of kernels: unchecked access to arrays, and operations on 64-byte vectors.

A vector has 8 *lanes* of float64, or 16 of float32. `+`, `-`, `*` and `/` work lane by lane.
Positions are flat indexes into C-contiguous arrays, and are not checked.

The compiler will not keep a block of running sums in registers by itself. These operations are
plain LLVM vector instructions, which it lowers to AVX-512, AVX2 or NEON as the machine allows.
Only kernels can call them. To use one, read its docstring; `codegen.py` explains the bodies.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from dask_scalable.kernels.codegen import (
    INT32,
    INTP,
    VECTOR_BYTES,
    Definition,
    Emitter,
    LlvmValue,
    NumbaType,
    Vector,
    define,
)

DOUBLE_LANES = VECTOR_BYTES // 8
# The most centres that one search by `tagged.py` can tell apart.
MAX_TAGS = 256

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_BITS_OF_TWO_TO_52 = 0x433 << _MANTISSA_BITS


# Single elements


@intrinsic
def take(_: Any, array_type: NumbaType, position_type: NumbaType) -> Definition:
    """Return `array.flat[position]`. Plain indexing spends instructions on negative positions."""

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue) -> LlvmValue:
        return code.builder.load(code.pointer(array_type, array, position))

    return define(array_type.dtype(array_type, types.intp), emit)


@intrinsic
def put(
    _: Any, array_type: NumbaType, position_type: NumbaType, value_type: NumbaType
) -> Definition:
    """Set `array.flat[position] = value`."""

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue, value: LlvmValue) -> None:
        code.builder.store(value, code.pointer(array_type, array, position))

    return define(types.void(array_type, types.intp, array_type.dtype), emit)


@intrinsic
def prefetch(_: Any, array_type: NumbaType, position_type: NumbaType) -> Definition:
    """Start fetching the cache line that holds one element. The position may be out of bounds."""

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue) -> None:
        pointer = code.pointer(array_type, array, position)
        line = code.builder.bitcast(pointer, ir.IntType(8).as_pointer())
        for_reading = INT32(0)
        into_all_levels = INT32(3)
        as_data = INT32(1)
        code.call("llvm.prefetch.p0", ir.VoidType(), line, for_reading, into_all_levels, as_data)

    return define(types.void(array_type, types.intp), emit)


# Making and storing vectors


@intrinsic
def lanes_of(_: Any, array_type: NumbaType) -> Definition:
    """Return the lanes in a vector of this array. Unlike its item size, this is a constant."""

    def emit(code: Emitter, array: LlvmValue) -> LlvmValue:
        return INTP(Vector(array_type.dtype).lanes)

    return define(types.intp(array_type), emit)


@intrinsic
def load(_: Any, array_type: NumbaType, position_type: NumbaType) -> Definition:
    """Return a vector of the elements from `position` on."""
    vector_type = Vector(array_type.dtype)

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue) -> LlvmValue:
        pointer = code.pointer(array_type, array, position)
        return code.load_unaligned(pointer, code.llvm_type(vector_type))

    return define(vector_type(array_type, types.intp), emit)


@intrinsic
def load_first(
    _: Any, array_type: NumbaType, position_type: NumbaType, count_type: NumbaType
) -> Definition:
    """Load at most `count` elements. The other lanes are zero, and their memory is not touched."""
    vector_type = Vector(array_type.dtype)
    lanes = vector_type.lanes

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue, count: LlvmValue) -> LlvmValue:
        builder = code.builder
        lane_numbers = ir.VectorType(INT32, lanes)(list(range(lanes)))
        limit = code.broadcast(builder.trunc(count, INT32), lanes)
        is_wanted = builder.icmp_signed("<", lane_numbers, limit)

        result_type = code.llvm_type(vector_type)
        start = builder.bitcast(code.pointer(array_type, array, position), result_type.as_pointer())
        alignment = INT32(1)
        zeros = result_type(None)
        name = f"llvm.masked.load.{vector_type.llvm_suffix}.p0"
        return code.call(name, result_type, start, alignment, is_wanted, zeros)

    return define(vector_type(array_type, types.intp, types.intp), emit)


@intrinsic
def spread(_: Any, array_type: NumbaType, position_type: NumbaType) -> Definition:
    """Return a vector with one element of the array in every lane."""
    vector_type = Vector(array_type.dtype)

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue) -> LlvmValue:
        element = code.builder.load(code.pointer(array_type, array, position))
        return code.broadcast(element, vector_type.lanes)

    return define(vector_type(array_type, types.intp), emit)


@intrinsic
def filled(_: Any, array_type: NumbaType, value_type: NumbaType) -> Definition:
    """Return a vector with `value` in every lane. The array only gives the precision."""
    vector_type = Vector(array_type.dtype)

    def emit(code: Emitter, array: LlvmValue, value: LlvmValue) -> LlvmValue:
        return code.broadcast(value, vector_type.lanes)

    return define(vector_type(array_type, array_type.dtype), emit)


@intrinsic
def store(
    _: Any, array_type: NumbaType, position_type: NumbaType, vector_type: Vector
) -> Definition:
    """Write a vector to the elements from `position` on, in an array of the same precision."""
    if array_type.dtype != vector_type.dtype:
        raise TypeError(f"Cannot store a {vector_type} in an array of {array_type.dtype}.")

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue, vector: LlvmValue) -> None:
        code.store_unaligned(code.pointer(array_type, array, position), vector)

    return define(types.void(array_type, types.intp, vector_type), emit)


@intrinsic
def store_rounded(
    _: Any, array_type: NumbaType, position_type: NumbaType, vector_type: Vector
) -> Definition:
    """Store the lanes of a float64 vector in an array of either precision."""

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue, vector: LlvmValue) -> None:
        if array_type.dtype != vector_type.dtype:
            narrow_type = ir.VectorType(code.llvm_type(array_type.dtype), vector_type.lanes)
            vector = code.builder.fptrunc(vector, narrow_type)
        code.store_unaligned(code.pointer(array_type, array, position), vector)

    return define(types.void(array_type, types.intp, vector_type), emit)


# Arithmetic, lane by lane


def _llvm_function(name: str, vector_type: Vector, n_arguments: int) -> Definition:
    """Define an operation as LLVM's function of this name, from vectors to one of their type."""

    def emit(code: Emitter, *vectors: LlvmValue) -> LlvmValue:
        return code.call(f"llvm.{name}.{vector_type.llvm_suffix}", vectors[0].type, *vectors)

    argument_types = [vector_type] * n_arguments
    return define(vector_type(*argument_types), emit)


@intrinsic
def multiply_add(_: Any, a_type: Vector, b_type: Vector, c_type: Vector) -> Definition:
    """Return `a * b + c`, in one instruction where the processor has it."""
    return _llvm_function("fmuladd", a_type, n_arguments=3)


@intrinsic
def add_square(_: Any, a_type: Vector, total_type: Vector) -> Definition:
    """Return `a * a + total`."""

    def emit(code: Emitter, a: LlvmValue, total: LlvmValue) -> LlvmValue:
        return code.call(f"llvm.fmuladd.{a_type.llvm_suffix}", a.type, a, a, total)

    return define(a_type(a_type, a_type), emit)


@intrinsic
def logarithm(_: Any, a_type: Vector) -> Definition:
    """Return the natural logarithm of each lane."""
    return _llvm_function("log", a_type, n_arguments=1)


@intrinsic
def square_root(_: Any, a_type: Vector) -> Definition:
    """Return the square root of each lane."""
    return _llvm_function("sqrt", a_type, n_arguments=1)


@intrinsic
def with_sign_of(_: Any, a_type: Vector, b_type: Vector) -> Definition:
    """Return the magnitude of `a` with the sign of `b`."""
    return _llvm_function("copysign", a_type, n_arguments=2)


@intrinsic
def mantissa_and_exponent(_: Any, a_type: Vector) -> Definition:
    """Return (m, e) with a = m * 2 ** e and m from 0.707 to 1.414, for float64 of 1 or more."""
    result_type = types.UniTuple(a_type, 2)

    def emit(code: Emitter, a: LlvmValue) -> LlvmValue:
        builder = code.builder
        shift = a_type.constant_bits(_MANTISSA_BITS)
        bits = builder.bitcast(a, a_type.bits_type)
        exponent = builder.lshr(builder.sub(bits, a_type.constant_bits(_BITS_OF_ROOT_HALF)), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), a.type)

        # AVX2 cannot convert 64-bit integers, so it is written into the last digits of 2 ** 52.
        raised_bits = builder.or_(exponent, a_type.constant_bits(_BITS_OF_TWO_TO_52))
        two_to_52 = a.type([2.0**52] * a_type.lanes)
        float_exponent = builder.fsub(builder.bitcast(raised_bits, a.type), two_to_52)
        return code.context.make_tuple(builder, result_type, [mantissa, float_exponent])

    return define(result_type(a_type), emit)


@intrinsic
def lesser(_: Any, a_type: Vector, b_type: Vector) -> Definition:
    """Return the lesser in each lane, or `b` where `a` is NaN."""
    return define(a_type(a_type, a_type), Emitter.lesser)


@intrinsic
def greater(_: Any, a_type: Vector, b_type: Vector) -> Definition:
    """Return the greater in each lane, or `b` where `a` is NaN."""

    def emit(code: Emitter, a: LlvmValue, b: LlvmValue) -> LlvmValue:
        return code.builder.select(code.builder.fcmp_ordered(">", a, b), a, b)

    return define(a_type(a_type, a_type), emit)


@intrinsic
def known_difference(_: Any, a_type: Vector, b_type: Vector) -> Definition:
    """Return `a - b`, with zero in the lanes where `a` is NaN."""

    def emit(code: Emitter, a: LlvmValue, b: LlvmValue) -> LlvmValue:
        return code.zero_where_nan(a, code.builder.fsub(a, b))

    return define(a_type(a_type, a_type), emit)


@intrinsic
def where_known(_: Any, probe_type: Vector, vector_type: Vector) -> Definition:
    """Return `vector`, with zero in the lanes where `probe` is NaN."""
    return define(vector_type(vector_type, vector_type), Emitter.zero_where_nan)


def _define_operator(python_operator: Any, instruction: str) -> None:
    """Make an operator, on two vectors of one type, mean this LLVM instruction."""

    @intrinsic
    def apply(_: Any, a_type: Vector, b_type: Vector) -> Definition:
        def emit(code: Emitter, a: LlvmValue, b: LlvmValue) -> LlvmValue:
            return getattr(code.builder, instruction)(a, b)

        return define(a_type(a_type, a_type), emit)

    # Numba wants these two functions to have equal parameters, annotations included.
    def on_vectors(a: Any, b: Any) -> Any:
        return apply(a, b)

    @overload(python_operator)
    def choose_implementation(a: Any, b: Any) -> Any:
        if isinstance(a, Vector) and a == b:
            return on_vectors
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


# From a vector to one number


def _reduce_by_halves(
    code: Emitter, vector: LlvmValue, join: Callable[[LlvmValue, LlvmValue], LlvmValue]
) -> LlvmValue:
    """Join the lower half of the lanes with the upper half, until one lane is left."""
    lanes = vector.type.count
    while lanes > 1:
        lower = code.shuffle(vector, vector, list(range(lanes // 2)))
        upper = code.shuffle(vector, vector, list(range(lanes // 2, lanes)))
        vector = join(lower, upper)
        lanes //= 2
    return code.builder.extract_element(vector, INT32(0))


@intrinsic
def least(_: Any, vector_type: Vector) -> Definition:
    """Return the least lane of a vector without NaN."""

    def emit(code: Emitter, vector: LlvmValue) -> LlvmValue:
        return _reduce_by_halves(code, vector, code.lesser)

    return define(vector_type.dtype(vector_type), emit)


@intrinsic
def lane_sum(_: Any, vector_type: Vector) -> Definition:
    """Return the sum of the lanes, added in the same order on every processor."""

    def emit(code: Emitter, vector: LlvmValue) -> LlvmValue:
        return _reduce_by_halves(code, vector, code.builder.fadd)

    return define(vector_type.dtype(vector_type), emit)


@intrinsic
def first_equal(_: Any, vector_type: Vector, value_type: NumbaType) -> Definition:
    """Return the first lane that holds `value`, or the number of lanes if none does."""

    def emit(code: Emitter, vector: LlvmValue, value: LlvmValue) -> LlvmValue:
        is_equal = code.builder.fcmp_ordered("==", vector, code.broadcast(value, vector_type.lanes))
        return code.builder.zext(code.trailing_zeros(code.packed(is_equal)), INTP)

    return define(types.intp(vector_type, vector_type.dtype), emit)


@intrinsic
def lanes_below(_: Any, a_type: Vector, b_type: Vector) -> Definition:
    """Return an integer with a bit set for each lane in which a < b."""

    def emit(code: Emitter, a: LlvmValue, b: LlvmValue) -> LlvmValue:
        is_below = code.builder.fcmp_ordered("<", a, b)
        return code.builder.zext(code.packed(is_below), INTP)

    return define(types.intp(a_type, a_type), emit)


@intrinsic
def all_between(_: Any, low_type: Vector, vector_type: Vector, high_type: Vector) -> Definition:
    """Return whether low < vector < high in every lane."""

    def emit(code: Emitter, low: LlvmValue, vector: LlvmValue, high: LlvmValue) -> LlvmValue:
        is_above = code.builder.fcmp_ordered("<", low, vector)
        is_below = code.builder.fcmp_ordered("<", vector, high)
        flags = code.packed(code.builder.and_(is_above, is_below))
        all_set = flags.type(-1)
        return code.builder.icmp_unsigned("==", flags, all_set)

    return define(types.boolean(vector_type, vector_type, vector_type), emit)


# The bits of an integer


@intrinsic
def lowest_bit(_: Any, bits_type: NumbaType) -> Definition:
    """Return the place of the lowest set bit. `bits & (bits - 1)` clears that bit."""
    return define(types.intp(types.intp), Emitter.trailing_zeros)


@intrinsic
def bit_count(_: Any, bits_type: NumbaType) -> Definition:
    """Return the number of set bits."""

    def emit(code: Emitter, bits: LlvmValue) -> LlvmValue:
        return code.builder.ctpop(bits)

    return define(types.intp(types.intp), emit)
