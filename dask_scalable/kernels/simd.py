"""A 64-byte vector type for kernels.

The compiler will not keep a block of running sums in registers by itself. These operations are plain
LLVM vector instructions, which it lowers to AVX-512, AVX2 or NEON as the machine allows.
Positions are flat indexes into C-contiguous arrays, and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

VECTOR_BYTES = 64
DOUBLE_LANES = VECTOR_BYTES // 8
MAX_TAGS = 256
TILE = 8

_INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _element(context: Any, builder: Any, array_type: Any, array: Any, position: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [position])


def _address(context: Any, builder: Any, array_type: Any, array: Any, position: Any) -> Any:
    vector = context.get_value_type(Vector(array_type.dtype))
    return builder.bitcast(
        _element(context, builder, array_type, array, position), vector.as_pointer()
    )


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, lanes), None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _bits(vector: Vector) -> Any:
    return ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """A constant to the compiler, which the array's item size is not."""
    return types.intp(array), lambda *_: cgutils.intp_t(Vector(array.dtype).lanes)


@intrinsic
def take(_: Any, array: Any, position: Any) -> Any:
    """One element. Plain indexing would spend instructions on wrapping negative positions."""
    return array.dtype(array, types.intp), lambda context, builder, _, v: builder.load(
        _element(context, builder, array, *v)
    )


@intrinsic
def put(_: Any, array: Any, position: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _element(context, builder, array, *values[:2]))

    return types.void(array, types.intp, array.dtype), emit


@intrinsic
def address_of(_: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.ptrtoint(_element(context, builder, array, *values), ir.IntType(64))

    return types.int64(array, types.intp), emit


# Three steps of pairing lines, as x86 and ARM have instructions for: (distance of the pair, lanes of each result).
_TRANSPOSING = [
    (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
]


@intrinsic
def transpose(
    _: Any, addresses: Any, first: Any, position: Any, out: Any, at: Any, stride: Any
) -> Any:
    """out[at + j * stride + i] = element position + j of the buffer at addresses[first + i], for i and j below TILE."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        element, whole = context.get_value_type(out.dtype), cgutils.intp_t
        line, lines = ir.VectorType(element, TILE).as_pointer(), []
        for i in range(TILE):
            start = builder.load(
                _element(context, builder, addresses, values[0], builder.add(values[1], whole(i)))
            )
            source = builder.gep(builder.inttoptr(start, element.as_pointer()), [values[2]])
            lines.append(builder.load(builder.bitcast(source, line), align=1))
        for distance, *picks in _TRANSPOSING:
            for i in (i for i in range(TILE) if not i & distance):
                pair = lines[i], lines[i + distance]
                lines[i], lines[i + distance] = (
                    builder.shuffle_vector(*pair, ir.VectorType(_INT32, TILE)(lanes))
                    for lanes in picks
                )
        for j, found in zip((0, 2, 1, 3, 4, 6, 5, 7), lines, strict=True):
            place = builder.add(values[4], builder.mul(values[5], whole(j)))
            builder.store(
                found,
                builder.bitcast(_element(context, builder, out, values[3], place), line),
                align=1,
            )

    return types.void(addresses, types.intp, types.intp, out, types.intp, types.intp), emit


@intrinsic
def load(_: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def load_first(_: Any, array: Any, position: Any, count: Any) -> Any:
    """Load at most `count` elements; the other lanes are zero and their memory is not touched."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        numbers = ir.VectorType(_INT32, vector.lanes)(list(range(vector.lanes)))
        wanted = builder.icmp_signed(
            "<", numbers, _broadcast(builder, builder.trunc(values[2], _INT32), vector.lanes)
        )
        kind = context.get_value_type(vector)
        name = f"llvm.masked.load.v{vector.lanes}f{vector.dtype.bitwidth}.p0"
        return _call(
            builder,
            name,
            kind,
            _address(context, builder, array, *values[:2]),
            _INT32(1),
            wanted,
            kind(None),
        )

    return vector(array, types.intp, types.intp), emit


@intrinsic
def store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, vector), emit


@intrinsic
def store_rounded(_: Any, array: Any, position: Any, vector: Any) -> Any:
    """Store the lanes of a float64 vector in an array of either precision."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(array.dtype), vector.lanes)
        rounded = values[2] if array.dtype == vector.dtype else builder.fptrunc(values[2], kind)
        builder.store(
            rounded,
            builder.bitcast(_address(context, builder, array, *values[:2]), kind.as_pointer()),
            align=1,
        )

    return types.void(array, types.intp, vector), emit


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start fetching the cache line that holds one element."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        line = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _INT32(0), _INT32(3), _INT32(1))

    return types.void(array, types.intp), emit


@intrinsic
def spread(_: Any, array: Any, position: Any) -> Any:
    """One element of `array` in every lane."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _broadcast(
            builder, builder.load(_element(context, builder, array, *values)), vector.lanes
        )

    return vector(array, types.intp), emit


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of the array `like`."""
    vector = Vector(like.dtype)
    return vector(like, like.dtype), lambda _, builder, __, values: _broadcast(
        builder, values[1], vector.lanes
    )


def _fused(builder: Any, vector: Vector, *values: Any) -> Any:
    return _call(
        builder, f"llvm.fmuladd.v{vector.lanes}f{vector.dtype.bitwidth}", values[0].type, *values
    )


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, a, a), lambda _, builder, __, values: _fused(builder, a, *values)


@intrinsic
def add_square(_: Any, a: Any, total: Any) -> Any:
    return a(a, a), lambda _, builder, __, values: _fused(builder, a, values[0], *values)


@intrinsic
def logarithm(_: Any, a: Any) -> Any:
    name = f"llvm.log.v{a.lanes}f{a.dtype.bitwidth}"
    return a(a), lambda _, builder, __, values: _call(builder, name, values[0].type, *values)


@intrinsic
def square_root(_: Any, a: Any) -> Any:
    name = f"llvm.sqrt.v{a.lanes}f{a.dtype.bitwidth}"
    return a(a), lambda _, builder, __, values: _call(builder, name, values[0].type, *values)


@intrinsic
def with_sign_of(_: Any, a: Any, b: Any) -> Any:
    name = f"llvm.copysign.v{a.lanes}f{a.dtype.bitwidth}"
    return a(a, a), lambda _, builder, __, values: _call(builder, name, values[0].type, *values)


@intrinsic
def mantissa_and_exponent(_: Any, a: Any) -> Any:
    """(m, e) with a = m * 2 ** e and m from 0.707 to 1.414, for float64 lanes of 1 or more."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind, bits = values[0].type, builder.bitcast(values[0], _bits(a))
        root_half, places, two_to_52 = (
            _bits(a)([n] * a.lanes) for n in (0x3FE6A09E667F3BCD, 52, 0x433 << 52)
        )
        exponent = builder.lshr(builder.sub(bits, root_half), places)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), kind)
        # AVX2 cannot convert 64-bit integers, so it is written into the last digits of a float.
        as_float = builder.fsub(
            builder.bitcast(builder.or_(exponent, two_to_52), kind), kind([2.0**52] * a.lanes)
        )
        return context.make_tuple(builder, types.UniTuple(a, 2), [mantissa, as_float])

    return types.UniTuple(a, 2)(a), emit


@intrinsic
def lesser(_: Any, a: Any, b: Any) -> Any:
    """The lesser lane by lane; `b` where `a` is NaN."""
    return a(a, a), lambda _, builder, __, v: builder.select(builder.fcmp_ordered("<", *v), *v)


@intrinsic
def greater(_: Any, a: Any, b: Any) -> Any:
    """The greater lane by lane; `b` where `a` is NaN."""
    return a(a, a), lambda _, builder, __, v: builder.select(builder.fcmp_ordered(">", *v), *v)


@intrinsic
def known_difference(_: Any, a: Any, b: Any) -> Any:
    """a - b, with zero in the lanes where `a` is NaN."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        known = builder.fcmp_ordered("ord", values[0], values[0])
        return builder.select(known, builder.fsub(*values), ir.Constant(values[1].type, None))

    return a(a, a), emit


@intrinsic
def where_known(_: Any, probe: Any, vector: Any) -> Any:
    """`vector`, with zero in the lanes where `probe` is NaN."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        known = builder.fcmp_ordered("ord", values[0], values[0])
        return builder.select(known, values[1], ir.Constant(values[1].type, None))

    return vector(vector, vector), emit


def _by_halves(builder: Any, vector: Any, lanes: int, join: Any) -> Any:
    """All lanes joined into one."""
    while lanes := lanes // 2:
        picks = (
            ir.VectorType(_INT32, lanes)(list(range(start, start + lanes))) for start in (0, lanes)
        )
        vector = join(*(builder.shuffle_vector(vector, vector, half) for half in picks))
    return builder.extract_element(vector, _INT32(0))


@intrinsic
def least(_: Any, vector: Any) -> Any:
    """The least lane of a vector without NaN."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _by_halves(
            builder,
            values[0],
            vector.lanes,
            lambda a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b),
        )

    return vector.dtype(vector), emit


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    return vector.dtype(vector), lambda _, builder, __, values: _by_halves(
        builder, values[0], vector.lanes, builder.fadd
    )


@intrinsic
def first_equal(_: Any, vector: Any, value: Any) -> Any:
    """The first lane that holds `value`, or the number of lanes."""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        equal = builder.fcmp_ordered("==", values[0], _broadcast(builder, values[1], vector.lanes))
        flags = builder.bitcast(equal, ir.IntType(vector.lanes))
        return builder.zext(builder.cttz(flags, cgutils.false_bit), cgutils.intp_t)

    return types.intp(vector, vector.dtype), emit


@intrinsic
def lanes_below(_: Any, a: Any, b: Any) -> Any:
    """An integer with a bit set for each lane in which a < b."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.zext(
            builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(a.lanes)), cgutils.intp_t
        )

    return types.intp(a, a), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return types.intp(types.intp), lambda _, builder, __, values: builder.cttz(
        values[0], cgutils.false_bit
    )


@intrinsic
def bit_count(_: Any, bits: Any) -> Any:
    return types.intp(types.intp), lambda _, builder, __, values: builder.ctpop(values[0])


@intrinsic
def all_between(_: Any, low: Any, vector: Any, high: Any) -> Any:
    """Whether low < vector < high in every lane."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        inside = builder.and_(
            builder.fcmp_ordered("<", *values[:2]), builder.fcmp_ordered("<", *values[1:])
        )
        flags = ir.IntType(vector.lanes)
        return builder.icmp_unsigned("==", builder.bitcast(inside, flags), flags(-1))

    return types.boolean(vector, vector, vector), emit


def _masked(builder: Any, vector: Vector, value: Any, mask: int) -> Any:
    return builder.and_(builder.bitcast(value, _bits(vector)), _bits(vector)([mask] * vector.lanes))


def _size_bits(vector: Vector) -> int:
    return int(2 ** (vector.dtype.bitwidth - 1) - MAX_TAGS)


def _keep_tagged(builder: Any, vector: Vector, best: Any, distances: Any, tags: Any) -> Any:
    new = builder.or_(_masked(builder, vector, distances, _size_bits(vector)), tags)
    old = builder.bitcast(best, _bits(vector))
    return builder.bitcast(builder.select(builder.icmp_signed("<", new, old), new, old), best.type)


@intrinsic
def keep_tagged(_: Any, best: Any, distances: Any, tag: Any) -> Any:
    """Drop the sign of `distances`, write `tag` over their 8 lowest bits, and keep the lesser in each lane.

    Such floats order as their bits do, so one minimum carries both distance and winner.
    """

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        tags = _broadcast(builder, builder.trunc(values[2], _bits(best).element), best.lanes)
        return _keep_tagged(builder, best, values[0], values[1], tags)

    return best(best, best, types.int64), emit


@intrinsic
def keep_lane_tagged(_: Any, best: Any, distances: Any, first: Any) -> Any:
    """As `keep_tagged`, with tags that count the lanes from `first`."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        tags = _broadcast(builder, builder.trunc(values[2], _bits(best).element), best.lanes)
        tags = builder.add(tags, _bits(best)(list(range(best.lanes))))
        return _keep_tagged(builder, best, values[0], values[1], tags)

    return best(best, best, types.int64), emit


@intrinsic
def least_tagged(_: Any, best: Any) -> Any:
    """(tag, distance) of the least lane."""
    result = types.Tuple([types.int64, best.dtype])

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        whole, name = (
            _bits(best).element,
            f"llvm.vector.reduce.smin.v{best.lanes}i{best.dtype.bitwidth}",
        )
        found = _call(builder, name, whole, builder.bitcast(values[0], _bits(best)))
        tag = builder.zext(builder.and_(found, whole(MAX_TAGS - 1)), ir.IntType(64))
        distance = builder.bitcast(
            builder.and_(found, whole(_size_bits(best))), values[0].type.element
        )
        return context.make_tuple(builder, result, [tag, distance])

    return result(best), emit


@intrinsic
def untagged(_: Any, best: Any) -> Any:
    return best(best), lambda _, builder, __, v: builder.bitcast(
        _masked(builder, best, v[0], _size_bits(best)), v[0].type
    )


@intrinsic
def store_tags(_: Any, array: Any, position: Any, best: Any) -> Any:
    """Into an array of int64."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.VectorType(ir.IntType(64), best.lanes)
        tags = builder.zext(_masked(builder, best, values[2], MAX_TAGS - 1), kind)
        builder.store(
            tags,
            builder.bitcast(_element(context, builder, array, *values[:2]), kind.as_pointer()),
            align=1,
        )

    return types.void(array, types.intp, best), emit


@intrinsic
def element_at(_: Any, address: Any, position: Any, kind: Any) -> Any:
    """Element `position` of the buffer that starts at `address`, whose `kind` is a NumPy scalar type."""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        start = builder.inttoptr(values[0], context.get_value_type(kind.instance_type).as_pointer())
        return builder.load(builder.gep(start, [values[1]]), align=1)

    return kind.instance_type(types.int64, types.intp, kind), emit


@intrinsic
def doubles_at(_: Any, address: Any, position: Any) -> Any:
    """A vector from `position` on, of the float64 buffer that starts at `address`."""
    vector = Vector(types.float64)

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        first = builder.gep(builder.inttoptr(values[0], ir.DoubleType().as_pointer()), [values[1]])
        return builder.load(
            builder.bitcast(first, context.get_value_type(vector).as_pointer()), align=1
        )

    return vector(types.int64, types.intp), emit


def _define_operator(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda _, builder, __, values: getattr(builder, instruction)(*values)

    @overload(symbol)
    def on_vectors(a, b):  # type: ignore[no-untyped-def]  # numba compares this signature with the lambda's
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
