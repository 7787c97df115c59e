"""The vector type, and the tools with which `simd`, `buffers` and `tagged` write LLVM code.

Each operation in those modules is a numba *intrinsic*, and runs only while a kernel is compiled.
Its outer function gets a typing context, which we ignore, and the *types* of the arguments. It
returns a signature, written `result_type(*argument_types)`, and an inner function `emit`. That one
gets the arguments as LLVM *values*, and writes the instructions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

NumbaType: TypeAlias = Any
LlvmType: TypeAlias = Any
LlvmValue: TypeAlias = Any
# A signature, and the function that writes the instructions.
Definition: TypeAlias = tuple[Any, Callable[..., LlvmValue]]

VECTOR_BYTES = 64

INT32 = ir.IntType(32)
INT64 = ir.IntType(64)
INTP = ir.IntType(types.intp.bitwidth)


class Vector(types.Type):
    """Numba's type for as many floats of one precision as fill VECTOR_BYTES."""

    def __init__(self, dtype: NumbaType) -> None:
        self.dtype = dtype
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")

    @property
    def bits_type(self) -> LlvmType:
        """The vector of integers that has the same layout."""
        return ir.VectorType(ir.IntType(self.dtype.bitwidth), self.lanes)

    @property
    def llvm_suffix(self) -> str:
        """The type's part in the names of LLVM's functions, such as `v8f64`."""
        return f"v{self.lanes}f{self.dtype.bitwidth}"

    def constant_bits(self, bits: int) -> LlvmValue:
        """Return a constant of `bits_type` with this integer in every lane."""
        return self.bits_type([bits] * self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a `Vector` as an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        element_type = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element_type, vector.lanes))


@dataclass(frozen=True)
class Emitter:
    """Numba's context and LLVM's builder, with the steps that many operations share."""

    context: Any
    builder: Any

    def llvm_type(self, numba_type: NumbaType) -> LlvmType:
        """Return the type that LLVM holds a value of `numba_type` in."""
        return self.context.get_value_type(numba_type)

    def pointer(self, array_type: NumbaType, array: LlvmValue, position: LlvmValue) -> LlvmValue:
        """Return a pointer to the element of `array` at a flat position."""
        fields = self.context.make_array(array_type)(self.context, self.builder, array)
        return self.builder.gep(fields.data, [position])

    def buffer_pointer(
        self, element_type: NumbaType, address: LlvmValue, position: LlvmValue
    ) -> LlvmValue:
        """Return a pointer to an element of the buffer that starts at the integer `address`."""
        start = self.builder.inttoptr(address, self.llvm_type(element_type).as_pointer())
        return self.builder.gep(start, [position])

    def load_unaligned(self, pointer: LlvmValue, value_type: LlvmType) -> LlvmValue:
        """Return the value of `value_type` that starts at `pointer`."""
        return self.builder.load(self.builder.bitcast(pointer, value_type.as_pointer()), align=1)

    def store_unaligned(self, pointer: LlvmValue, value: LlvmValue) -> None:
        """Write `value` to the memory that starts at `pointer`."""
        self.builder.store(value, self.builder.bitcast(pointer, value.type.as_pointer()), align=1)

    def broadcast(self, scalar: LlvmValue, lanes: int) -> LlvmValue:
        """Return a vector with `scalar` in every lane."""
        undefined = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
        in_first_lane = self.builder.insert_element(undefined, scalar, INT32(0))
        return self.shuffle(in_first_lane, undefined, [0] * lanes)

    def shuffle(self, first: LlvmValue, second: LlvmValue, picks: list[int]) -> LlvmValue:
        """Return a vector of the picked lanes. Those of `second` are numbered after `first`'s."""
        return self.builder.shuffle_vector(first, second, ir.VectorType(INT32, len(picks))(picks))

    def lesser(self, a: LlvmValue, b: LlvmValue) -> LlvmValue:
        """Return `a` in the lanes where a < b, and `b` in the others."""
        return self.builder.select(self.builder.fcmp_ordered("<", a, b), a, b)

    def zero_where_nan(self, probe: LlvmValue, vector: LlvmValue) -> LlvmValue:
        """Return `vector`, with zero in the lanes where `probe` is NaN."""
        is_known = self.builder.fcmp_ordered("ord", probe, probe)
        return self.builder.select(is_known, vector, ir.Constant(vector.type, None))

    def packed(self, flags: LlvmValue) -> LlvmValue:
        """Return a vector of truth values as one integer, with a bit for each lane."""
        return self.builder.bitcast(flags, ir.IntType(flags.type.count))

    def trailing_zeros(self, bits: LlvmValue) -> LlvmValue:
        """Return the place of the lowest set bit, or the integer's width if it is zero."""
        zero_is_undefined = ir.IntType(1)(0)
        return self.builder.cttz(bits, zero_is_undefined)

    def call(self, name: str, result_type: LlvmType, *arguments: LlvmValue) -> LlvmValue:
        """Call one of LLVM's built-in functions, and declare it first if the module has not."""
        module = self.builder.module
        function = module.globals.get(name)
        if function is None:
            argument_types = [argument.type for argument in arguments]
            function = ir.Function(module, ir.FunctionType(result_type, argument_types), name)
        return self.builder.call(function, arguments)


def define(signature: Any, emit: Callable[..., LlvmValue]) -> Definition:
    """Return what numba wants from an intrinsic, given a function `emit(emitter, *arguments)`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> LlvmValue:
        return emit(Emitter(context, builder), *arguments)

    return signature, generate
