"""Distances that carry the number of their centre, so that one minimum finds both.

A tagged distance has lost its sign, and its 8 lowest bits hold a *tag* below MAX_TAGS. Such floats
order as their bits do. Only kernels can call these operations; `codegen.py` explains the bodies.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dask_scalable.kernels.codegen import (
    INT64,
    Definition,
    Emitter,
    LlvmValue,
    NumbaType,
    Vector,
    define,
)
from dask_scalable.kernels.simd import MAX_TAGS

_TAG_MASK = MAX_TAGS - 1


@intrinsic
def keep_tagged(
    _: Any, best_type: Vector, distances_type: Vector, tag_type: NumbaType
) -> Definition:
    """Tag all `distances` with `tag`, and return the lesser of them and `best` in each lane."""

    def emit(code: Emitter, best: LlvmValue, distances: LlvmValue, tag: LlvmValue) -> LlvmValue:
        tags = _broadcast_tag(code, best_type, tag)
        return _lesser_tagged(code, best_type, best, distances, tags)

    return define(best_type(best_type, best_type, types.int64), emit)


@intrinsic
def keep_lane_tagged(
    _: Any, best_type: Vector, distances_type: Vector, first_type: NumbaType
) -> Definition:
    """Do as `keep_tagged`, with tags that count the lanes from `first`."""

    def emit(code: Emitter, best: LlvmValue, distances: LlvmValue, first: LlvmValue) -> LlvmValue:
        lane_numbers = best_type.bits_type(list(range(best_type.lanes)))
        tags = code.builder.add(_broadcast_tag(code, best_type, first), lane_numbers)
        return _lesser_tagged(code, best_type, best, distances, tags)

    return define(best_type(best_type, best_type, types.int64), emit)


@intrinsic
def least_tagged(_: Any, best_type: Vector) -> Definition:
    """Return the tag and the distance of the least lane."""
    result_type = types.Tuple([types.int64, best_type.dtype])

    def emit(code: Emitter, best: LlvmValue) -> LlvmValue:
        builder = code.builder
        integer = best_type.bits_type.element
        name = f"llvm.vector.reduce.smin.v{best_type.lanes}i{best_type.dtype.bitwidth}"
        least_bits = code.call(name, integer, builder.bitcast(best, best_type.bits_type))
        tag = builder.zext(builder.and_(least_bits, integer(_TAG_MASK)), INT64)
        distance_bits = builder.and_(least_bits, integer(_distance_mask(best_type)))
        distance = builder.bitcast(distance_bits, best.type.element)
        return code.context.make_tuple(builder, result_type, [tag, distance])

    return define(result_type(best_type), emit)


@intrinsic
def untagged(_: Any, best_type: Vector) -> Definition:
    """Return the distances, with zeros in the place of their tags."""

    def emit(code: Emitter, best: LlvmValue) -> LlvmValue:
        distance_bits = _masked_bits(code, best_type, best, _distance_mask(best_type))
        return code.builder.bitcast(distance_bits, best.type)

    return define(best_type(best_type), emit)


@intrinsic
def store_tags(
    _: Any, array_type: NumbaType, position_type: NumbaType, best_type: Vector
) -> Definition:
    """Write the tags of `best` to an array of int64, from `position` on."""

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue, best: LlvmValue) -> None:
        tags = _masked_bits(code, best_type, best, _TAG_MASK)
        wide_tags = code.builder.zext(tags, ir.VectorType(INT64, best_type.lanes))
        code.store_unaligned(code.pointer(array_type, array, position), wide_tags)

    return define(types.void(array_type, types.intp, best_type), emit)


def _distance_mask(vector_type: Vector) -> int:
    """Return a mask of all bits of a lane but its sign and its tag."""
    return int(2 ** (vector_type.dtype.bitwidth - 1) - MAX_TAGS)


def _masked_bits(code: Emitter, vector_type: Vector, vector: LlvmValue, mask: int) -> LlvmValue:
    bits = code.builder.bitcast(vector, vector_type.bits_type)
    return code.builder.and_(bits, vector_type.constant_bits(mask))


def _broadcast_tag(code: Emitter, vector_type: Vector, tag: LlvmValue) -> LlvmValue:
    narrow_tag = code.builder.trunc(tag, vector_type.bits_type.element)
    return code.broadcast(narrow_tag, vector_type.lanes)


def _lesser_tagged(
    code: Emitter, vector_type: Vector, best: LlvmValue, distances: LlvmValue, tags: LlvmValue
) -> LlvmValue:
    """Write `tags` into `distances`, and return the lesser of those and `best` in each lane."""
    builder = code.builder
    distance_bits = _masked_bits(code, vector_type, distances, _distance_mask(vector_type))
    new_bits = builder.or_(distance_bits, tags)
    best_bits = builder.bitcast(best, vector_type.bits_type)
    is_better = builder.icmp_signed("<", new_bits, best_bits)
    return builder.bitcast(builder.select(is_better, new_bits, best_bits), best.type)
