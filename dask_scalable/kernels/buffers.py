"""Operations on buffers that a kernel knows only by address, such as a table's many columns.

Only kernels can call them, and nothing is checked. `codegen.py` explains the bodies.
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dask_scalable.kernels.codegen import (
    INT64,
    INTP,
    Definition,
    Emitter,
    LlvmValue,
    NumbaType,
    Vector,
    define,
)

# `transpose` turns a square of this many lines of this many elements.
TILE = 8


class _ShuffleStep(NamedTuple):
    """Pairs each line with the one `distance` further on, and replaces both by picks of lanes."""

    distance: int
    first_picks: list[int]
    second_picks: list[int]


# These are the shuffles that x86 and ARM have instructions for.
_TRANSPOSING_STEPS = [
    _ShuffleStep(1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    _ShuffleStep(2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
    _ShuffleStep(4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
]
# Which column of the square each line holds after those steps.
_TRANSPOSED_ORDER = (0, 2, 1, 3, 4, 6, 5, 7)


@intrinsic
def address_of(_: Any, array_type: NumbaType, position_type: NumbaType) -> Definition:
    """Return the address of `array.flat[position]`, as an integer."""

    def emit(code: Emitter, array: LlvmValue, position: LlvmValue) -> LlvmValue:
        return code.builder.ptrtoint(code.pointer(array_type, array, position), INT64)

    return define(types.int64(array_type, types.intp), emit)


@intrinsic
def element_at(
    _: Any, address_type: NumbaType, position_type: NumbaType, scalar_class: NumbaType
) -> Definition:
    """Return an element of the buffer at `address`, read as a NumPy type such as `np.int32`."""
    element_type = scalar_class.instance_type

    def emit(code: Emitter, address: LlvmValue, position: LlvmValue, _: LlvmValue) -> LlvmValue:
        return code.builder.load(code.buffer_pointer(element_type, address, position), align=1)

    return define(element_type(types.int64, types.intp, scalar_class), emit)


@intrinsic
def doubles_at(_: Any, address_type: NumbaType, position_type: NumbaType) -> Definition:
    """Return a vector of the elements from `position` on, of the float64 buffer at `address`."""
    vector_type = Vector(types.float64)

    def emit(code: Emitter, address: LlvmValue, position: LlvmValue) -> LlvmValue:
        pointer = code.buffer_pointer(types.float64, address, position)
        return code.load_unaligned(pointer, code.llvm_type(vector_type))

    return define(vector_type(types.int64, types.intp), emit)


@intrinsic
def transpose(
    _: Any,
    addresses_type: NumbaType,
    first_type: NumbaType,
    position_type: NumbaType,
    out_type: NumbaType,
    at_type: NumbaType,
    stride_type: NumbaType,
) -> Definition:
    """Copy TILE elements from each of TILE buffers into `out`, turned.

    For i and j below TILE, `out.flat[at + j * stride + i]` becomes element `position + j` of the
    buffer at `addresses[first + i]`. The buffers have the type of `out`.
    """

    def emit(
        code: Emitter,
        addresses: LlvmValue,
        first: LlvmValue,
        position: LlvmValue,
        out: LlvmValue,
        at: LlvmValue,
        stride: LlvmValue,
    ) -> None:
        builder = code.builder
        line_type = ir.VectorType(code.llvm_type(out_type.dtype), TILE)
        lines = []
        for i in range(TILE):
            entry = code.pointer(addresses_type, addresses, builder.add(first, INTP(i)))
            source = code.buffer_pointer(out_type.dtype, builder.load(entry), position)
            lines.append(code.load_unaligned(source, line_type))
        for j, line in zip(_TRANSPOSED_ORDER, _shuffle_lines(code, lines), strict=True):
            line_at = builder.add(at, builder.mul(stride, INTP(j)))
            code.store_unaligned(code.pointer(out_type, out, line_at), line)

    signature = types.void(addresses_type, types.intp, types.intp, out_type, types.intp, types.intp)
    return define(signature, emit)


def _shuffle_lines(code: Emitter, lines: list[LlvmValue]) -> list[LlvmValue]:
    """Return the columns of the square that has these lines, in _TRANSPOSED_ORDER."""
    lines = list(lines)
    for step in _TRANSPOSING_STEPS:
        for i in range(TILE):
            is_second_of_pair = i & step.distance
            if is_second_of_pair:
                continue
            first = lines[i]
            second = lines[i + step.distance]
            lines[i] = code.shuffle(first, second, step.first_picks)
            lines[i + step.distance] = code.shuffle(first, second, step.second_picks)
    return lines
