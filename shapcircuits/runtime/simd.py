"""A vector type for kernels, so that SIMD does not depend on the auto-vectoriser proving arrays distinct.

Vectors support + - * with each other and with scalars, and those of integers & | ^ too. LLVM splits them to fit the
machine's registers.

Each operation is a numba intrinsic. Its function runs while a kernel is compiled, and is given the *types* of the
arguments. It returns the call's signature with an `emit` function, or None to refuse those types. `emit` is then given
the arguments as LLVM values, and writes the instructions.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable

if TYPE_CHECKING:
    from numba.core.cpu import CPUContext
    from numba.core.datamodel.manager import DataModelManager
    from numba.core.types import Array, Type
    from numba.core.typing.context import Context
    from numba.core.typing.templates import Signature

Intrinsic: TypeAlias = Callable[..., Any]
"""An operation as a kernel calls it: without its first parameter, which a type checker cannot know."""

_Values: TypeAlias = Sequence[ir.Value]
_Emit: TypeAlias = Callable[["CPUContext", ir.IRBuilder, "Signature", _Values], "ir.Value | None"]
_Definition: TypeAlias = tuple["Signature", _Emit]

intrinsic: Any = extending.intrinsic

_INT32 = ir.IntType(32)  # LLVM numbers a vector's lanes with these.
_INT64 = ir.IntType(64)
_REGISTER_WORDS = 8
# Truth tables of three bits, as AVX-512 takes them.
_ODD_TABLE = 0x96
_MAJORITY_TABLE = 0xE8
# The options of LLVM's prefetch.
_FOR_WRITING = 1
_INTO_EVERY_LEVEL = 3
_DATA_CACHE = 1


def has_avx512() -> bool:
    """Whether kernels are compiled for AVX-512. numba keeps a cached kernel for each set of processor features."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    return "+avx512f" in features.split(",")


class Vector(types.Type):
    """numba's type for `lanes` numbers of one dtype."""

    def __init__(self, dtype: Type, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    """Tells numba to hold a `Vector` as one of LLVM's."""

    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _as_vector(context: CPUContext, builder: ir.IRBuilder, value: ir.Value, kind: Type, vector: Vector) -> ir.Value:
    """A vector as it is, and a scalar in every lane."""
    if isinstance(kind, Vector):
        return value
    blank = context.get_value_type(vector)(ir.Undefined)
    scalar = context.cast(builder, value, kind, vector.dtype)
    in_lane_zero = builder.insert_element(blank, scalar, _INT32(0))
    all_from_lane_zero = ir.VectorType(_INT32, vector.lanes)(None)
    return builder.shuffle_vector(in_lane_zero, blank, all_from_lane_zero)


def _as_vectors(
    context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values, vector: Vector
) -> list[ir.Value]:
    pairs = zip(arguments, signature.args, strict=True)
    return [_as_vector(context, builder, value, kind, vector) for value, kind in pairs]


def _lane_range(start: int, count: int) -> ir.Constant:
    """The mask with which a shuffle picks `count` lanes from `start` on."""
    return ir.VectorType(_INT32, count)(list(range(start, start + count)))


def _address(
    context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values, kind: Type
) -> ir.Value:
    """A pointer to a value of this kind, for a call whose first arguments are an array and a flat index."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    first = builder.gep(data, [index])
    return builder.bitcast(first, context.get_value_type(kind).as_pointer())


def of_width(lanes: int) -> tuple[Intrinsic, Intrinsic]:
    """`load(array, index)`, from a flat index into a contiguous array, and `splat(array, scalar)`, of its dtype."""

    @intrinsic
    def load(typing: Context, array: Array, index: Type) -> _Definition | None:
        def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
            address = _address(context, builder, signature, arguments, signature.return_type)
            return builder.load(address, align=1)

        if array.layout != "C":
            return None
        return Vector(array.dtype, lanes)(array, index), emit

    @intrinsic
    def splat(typing: Context, array: Array, scalar: Type) -> _Definition:
        def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
            return _as_vector(context, builder, arguments[1], signature.args[1], signature.return_type)

        return Vector(array.dtype, lanes)(array, scalar), emit

    return load, splat


def gather_of_width(lanes: int) -> Intrinsic:
    """`gather(table, positions, index)`: the table's entries at the unsigned positions from a flat index on."""

    @intrinsic
    def gather(typing: Context, table: Array, positions: Array, index: Type) -> _Definition | None:
        # Single loads, since the gather instruction is the slower on several processors.
        def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
            table_data = context.make_array(table)(context, builder, arguments[0]).data
            positions_data = context.make_array(positions)(context, builder, arguments[1]).data
            start = context.cast(builder, arguments[2], index, types.intp)
            first_position = builder.gep(positions_data, [start])
            vector = context.get_value_type(signature.return_type)(ir.Undefined)
            for lane in map(_INT32, range(lanes)):
                stored = builder.load(builder.gep(first_position, [lane]))
                position = context.cast(builder, stored, positions.dtype, types.uintp)
                entry = builder.load(builder.gep(table_data, [position]))
                vector = builder.insert_element(vector, entry, lane)
            return vector

        if table.layout != "C" or positions.layout != "C":
            return None
        return Vector(table.dtype, lanes)(table, positions, index), emit

    return gather


@intrinsic
def store(typing: Context, array: Array, index: Type, vector: Vector) -> _Definition | None:
    """Write a vector at a flat index of a contiguous array."""

    def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> None:
        address = _address(context, builder, signature, arguments, signature.args[2])
        builder.store(arguments[2], address, align=1)

    if array.layout != "C" or array.dtype != vector.dtype:
        return None
    return types.void(array, index, vector), emit


@intrinsic
def prefetch(typing: Context, array: Array, index: Type) -> _Definition:
    """Start to bring an entry of a contiguous array into the cache, and go on without waiting for it."""

    def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> None:
        address = _address(context, builder, signature, arguments, types.uint8)
        options = [_INT32(_FOR_WRITING), _INT32(_INTO_EVERY_LEVEL), _INT32(_DATA_CACHE)]
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        instruction = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(instruction, [address, *options])

    return types.void(array, index), emit


def _choose(comparison: str) -> _Emit:
    def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
        left, right, yes, no = _as_vectors(context, builder, signature, arguments, signature.args[0])
        holds = builder.icmp_signed(comparison, left, right)
        return builder.select(holds, yes, no)

    return emit


@intrinsic
def equal(typing: Context, left: Vector, right: Type, yes: Type, no: Type) -> _Definition:
    """Like `at_least`, for `left == right`."""
    return left(left, right, yes, no), _choose("==")


@intrinsic
def at_least(typing: Context, left: Vector, right: Type, yes: Type, no: Type) -> _Definition:
    """`yes if left >= right else no`, lane by lane, for integers. All but `left` may be scalars."""
    return left(left, right, yes, no), _choose(">=")


def _folded(builder: ir.IRBuilder, value: ir.Value, join: Callable[[ir.Value, ir.Value], ir.Value]) -> ir.Value:
    """Join the upper half of a vector's lanes to the lower, until one is left."""
    lanes = value.type.count
    while lanes > 1:
        lanes //= 2
        lower = builder.shuffle_vector(value, value, _lane_range(0, lanes))
        upper = builder.shuffle_vector(value, value, _lane_range(lanes, lanes))
        value = join(lower, upper)
    return builder.extract_element(value, _INT32(0))


@intrinsic
def total(typing: Context, vector: Vector) -> _Definition:
    """The sum of the lanes, as float64 or int64."""
    is_float = isinstance(vector.dtype, types.Float)

    def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
        value = arguments[0]
        if is_float:
            return _folded(builder, value, builder.fadd)
        return _folded(builder, builder.sext(value, ir.VectorType(_INT64, vector.lanes)), builder.add)

    result = types.float64 if is_float else types.int64
    return result(vector), emit


@intrinsic
def any_bits(typing: Context, vector: Vector) -> _Definition:
    """Whether a vector of integers has a bit set."""

    def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
        joined = _folded(builder, arguments[0], builder.or_)
        return builder.icmp_unsigned("!=", joined, joined.type(0))

    return types.boolean(vector), emit


@intrinsic
def full_adder(typing: Context, a: Vector, b: Vector, c: Vector) -> _Definition:
    """Bit by bit, the low bit of a + b + c and its carry, for vectors of int64 that fill whole 512-bit registers."""

    def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
        first, second, third = arguments
        # AVX-512 has each as one instruction, where LLVM by itself spends four on the two.
        if has_avx512():
            low = _ternary_logic(builder, arguments, _ODD_TABLE)
            carry = _ternary_logic(builder, arguments, _MAJORITY_TABLE)
        else:
            differ = builder.xor(first, second)
            low = builder.xor(differ, third)
            carry = builder.or_(builder.and_(first, second), builder.and_(differ, third))
        return context.make_tuple(builder, signature.return_type, [low, carry])

    return types.UniTuple(a, 2)(a, b, c), emit


def _ternary_logic(builder: ir.IRBuilder, operands: _Values, table: int) -> ir.Value:
    """Bit by bit, the function of three vectors that has this truth table: one instruction for each register."""
    register = ir.VectorType(_INT64, _REGISTER_WORDS)
    kind = ir.FunctionType(register, [register, register, register, _INT32])
    instruction = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.pternlog.q.512")
    parts = []
    for start in range(0, operands[0].type.count, _REGISTER_WORDS):
        words = _lane_range(start, _REGISTER_WORDS)
        registers = [builder.shuffle_vector(operand, operand, words) for operand in operands]
        parts.append(builder.call(instruction, [*registers, _INT32(table)]))
    # Join neighbouring parts, until they are one vector again.
    while len(parts) > 1:
        both = _lane_range(0, 2 * parts[0].type.count)
        neighbours = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(lower, upper, both) for lower, upper in neighbours]
    return parts[0]


def _result_type(left: Type, right: Type) -> Vector | None:
    """An operator gives a vector if either operand is one. None leaves the operands to numba's own rules."""
    for kind in (left, right):
        if isinstance(kind, Vector):
            return kind
    return None


def _define(operations: tuple[Callable[..., object], ...], instruction: str) -> None:
    """Give vectors these Python operators, as the method of LLVM's builder that is named `instruction`."""

    def typer(typing: Context) -> Callable[[Type, Type], Vector | None]:
        return _result_type

    def emit(context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
        vector = signature.return_type
        operands = _as_vectors(context, builder, signature, arguments, vector)
        if isinstance(vector.dtype, types.Float):
            # "contract" lets LLVM fuse a product with the sum that follows it.
            return getattr(builder, "f" + instruction)(*operands, flags=("contract",))
        return getattr(builder, instruction)(*operands)

    for operation in operations:
        type_callable(operation)(typer)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(operation, *kinds)(emit)


_define((operator.add, operator.iadd), "add")
_define((operator.sub, operator.isub), "sub")
_define((operator.mul, operator.imul), "mul")
_define((operator.and_, operator.iand), "and_")
_define((operator.or_, operator.ior), "or_")
_define((operator.xor, operator.ixor), "xor")
