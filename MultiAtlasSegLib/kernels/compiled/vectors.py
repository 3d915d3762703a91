"""SIMD vectors for the compiled kernels: `LANES` numbers that every operation handles at once.

LLVM splits a vector into the registers that the processor has, so the order of every sum is the same on all of them.
Vectors take Python's arithmetic, bitwise and comparison operators, also with a scalar, which is cast to their type.
An array is C-ordered and is addressed by flat index, whatever its shape. Only `*_within` checks that index.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
Vector = Any  # for annotations: a vector exists only inside compiled code

_BYTE, _INT, _LONG = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_CACHE_LINE_BYTES = 64


def scratch(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Return zeros that start on a cache line, with room for two more vectors after the end."""
    size = np.dtype(dtype).itemsize
    for length in shape:
        size *= length
    memory = np.zeros(size + 5 * _CACHE_LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory.data, -memory.ctypes.data % _CACHE_LINE_BYTES)


def whole_vectors(count: int) -> int:
    """Round a count up to a multiple of `LANES`."""
    return -(-count // LANES) * LANES


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


_FLOATS, _INTS, _MASK = _VectorType(types.float32), _VectorType(types.int32), _VectorType(types.boolean)


def _operation(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function for compiled code. `typer` returns its signature, and what writes its instructions."""
    function: Callable[..., Any] = intrinsic(typer)
    return function


def _shuffled(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes)))


def _repeated(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined), value, _INT(0))
    return _shuffled(builder, vector, vector, [0] * LANES)


def _first_vector(kinds: Sequence[Any]) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _VectorType)), None)


def _as_vectors(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    dtype = _first_vector(kinds).dtype
    return [
        value if isinstance(kind, _VectorType) else _repeated(builder, context.cast(builder, value, kind, dtype))
        for kind, value in zip(kinds, values, strict=True)
    ]


def _define(operators: Sequence[Any], on_floats: str, on_ints: str, comparison: str = "") -> None:
    def typer(first: Any, second: Any) -> Any:
        vector = _first_vector((first, second))
        if vector and all(kind == vector or isinstance(kind, types.Number) for kind in (first, second)):
            return _MASK if comparison else vector
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = on_floats if isinstance(_first_vector(signature.args).dtype, types.Float) else on_ints
        operands = _as_vectors(context, builder, signature.args, values)
        return getattr(builder, name)(*([comparison] if comparison else []), *operands)

    for function in operators:
        type_callable(function)(lambda _: typer)
        for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(function, *kinds)(lower)


_define([operator.add, operator.iadd], "fadd", "add")
_define([operator.sub, operator.isub], "fsub", "sub")
_define([operator.mul, operator.imul], "fmul", "mul")
_define([operator.truediv], "fdiv", "")
_define([operator.and_, operator.iand], "", "and_")
_define([operator.or_, operator.ior], "", "or_")
_define([operator.lshift], "", "shl")
_define([operator.rshift], "", "lshr")
for _function, _sign in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.eq, "==")):
    _define([_function], "fcmp_ordered", "icmp_signed", _sign)


def _llvm(name: str, *kinds: Any) -> tuple[Any, Any]:
    vector = _first_vector(kinds)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        operands = _as_vectors(context, builder, kinds, values)
        shape = ir.FunctionType(operands[0].type, [operand.type for operand in operands])
        full_name = f"llvm.{name}.v{LANES}f{vector.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, full_name), operands)

    return vector(*kinds), lower


@_operation
def mul_add(_: Any, first: Any, second: Any, third: Any) -> Any:
    """`first * second + third`, rounded once on a processor that has the instruction."""
    return _llvm("fmuladd", first, second, third)


@_operation
def floor(_: Any, vector: Any) -> Any:
    return _llvm("floor", vector)


@_operation
def sqrt(_: Any, vector: Any) -> Any:
    return _llvm("sqrt", vector)


@_operation
def absolute(_: Any, vector: Any) -> Any:
    return _llvm("fabs", vector)


def _either(builder: Any, comparison: str, first: Any, second: Any) -> Any:
    compare = builder.icmp_signed if first.type.element == _INT else builder.fcmp_ordered
    return builder.select(compare(comparison, first, second), first, second)


def _extreme(comparison: str, *kinds: Any) -> tuple[Any, Any]:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first, second = _as_vectors(context, builder, kinds, values)
        return _either(builder, comparison, first, second)

    return _first_vector(kinds)(*kinds), lower


@_operation
def at_least(_: Any, vector: Any, limit: Any) -> Any:
    """NaN becomes the limit."""
    return _extreme(">", vector, limit)


@_operation
def at_most(_: Any, vector: Any, limit: Any) -> Any:
    """NaN becomes the limit."""
    return _extreme("<", vector, limit)


@_operation
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(values[0], *_as_vectors(context, builder, (chosen, other), values[1:]))

    return _first_vector((chosen, other))(mask, chosen, other), lower


@_operation
def all_lanes(_: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return types.boolean(mask), lower


@_operation
def to_ints(_: Any, floats: Any) -> Any:
    """Round towards zero."""
    return _INTS(floats), lambda context, builder, _, values: builder.fptosi(values[0], context.get_value_type(_INTS))


@_operation
def to_floats(_: Any, ints: Any) -> Any:
    return _FLOATS(ints), lambda context, builder, _, values: builder.sitofp(values[0], context.get_value_type(_FLOATS))


@_operation
def full(_: Any, value: Any) -> Any:
    """The scalar in every lane, in its own type."""
    return _VectorType(value)(value), lambda context, builder, _, values: _repeated(builder, values[0])


@_operation
def counting(_: Any, start: Any) -> Any:
    """The int32 numbers from `start` upwards."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        starts = _repeated(builder, context.cast(builder, values[0], start, types.int32))
        return builder.add(starts, ir.Constant(starts.type, list(range(LANES))))

    return _INTS(start), lower


def _folded(vector: Any, combine: Callable[[Any, Any, Any], Any]) -> tuple[Any, Any]:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (lanes,) = values
        while (half := lanes.type.count // 2) > 0:
            low, high = (_shuffled(builder, lanes, lanes, range(start, start + half)) for start in (0, half))
            lanes = combine(builder, low, high)
        return builder.extract_element(lanes, _INT(0))

    return vector.dtype(vector), lower


@_operation
def total(_: Any, floats: Any) -> Any:
    """The sum of the lanes, half upon half."""
    return _folded(floats, lambda builder, low, high: builder.fadd(low, high))


@_operation
def least(_: Any, vector: Any) -> Any:
    return _folded(vector, lambda builder, low, high: _either(builder, "<", low, high))


@_operation
def interleaved(_: Any, first: Any, second: Any) -> Any:
    """Two vectors that hold the lanes of `first` and `second` in turn."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
        halves = [_shuffled(builder, values[0], values[1], order[start : start + LANES]) for start in (0, LANES)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(first, 2)(first, second), lower


@_operation
def even_lanes(_: Any, first: Any, second: Any) -> Any:
    """Every second lane of `first`, then of `second`."""
    evens = range(0, 2 * LANES, 2)
    return first(first, second), lambda context, builder, _, values: _shuffled(builder, values[0], values[1], evens)


def _held(array: Any) -> _VectorType:
    """The vector for an array's entries. Those of uint16 are widened to int32."""
    if array.layout != "C":
        raise TypeError(f"a kernel needs C-ordered arrays; received {array}")
    return _INTS if array.dtype == types.uint16 else _VectorType(array.dtype)


def _address(context: Any, builder: Any, signature: Any, values: Any, place: int = 0) -> tuple[Any, Any, Any]:
    """For the array at a place among the arguments and the flat index after it: pointer, index, the array's size."""
    array = context.make_array(signature.args[place])(context, builder, values[place])
    index = context.cast(builder, values[place + 1], signature.args[place + 1], types.int64)
    return builder.gep(array.data, [index]), index, array.nitems


def _copy_within(builder: Any, target: Any, source: Any, index: Any, size: Any, entry_bytes: int) -> None:
    """Copy the lanes whose flat index lies in the array. The rare path, so it is a function of its own."""
    shape = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer()] * 2 + [_LONG] * 3)
    function = cgutils.get_or_insert_function(builder.module, shape, "copy_lanes_within")
    if function.is_declaration:
        function.linkage = "internal"
        for attribute in ("noinline", "cold", "nounwind"):
            function.attributes.add(attribute)
        inner = ir.IRBuilder(function.append_basic_block())
        into, out_of, start, stop, width = function.args
        first = inner.select(inner.icmp_signed("<", start, _LONG(0)), inner.neg(start), _LONG(0))
        left = inner.sub(stop, start)
        count = inner.sub(inner.select(inner.icmp_signed("<", left, _LONG(LANES)), left, _LONG(LANES)), first)
        with inner.if_then(inner.icmp_signed(">", count, _LONG(0))):
            skipped = [inner.mul(first, width)]
            cgutils.raw_memcpy(inner, inner.gep(into, skipped), inner.gep(out_of, skipped), count, width)
        inner.ret_void()
    pointers = [builder.bitcast(pointer, _BYTE.as_pointer()) for pointer in (target, source)]
    builder.call(function, [*pointers, index, size, _LONG(entry_bytes)])


def _reaches_beyond(builder: Any, index: Any, size: Any) -> Any:
    starts = builder.sub(size, _LONG(LANES - 1))
    starts = builder.select(builder.icmp_signed(">", starts, _LONG(0)), starts, _LONG(0))
    return builder.icmp_unsigned(">=", index, starts)


def _loading(array: Any, at: Any, *, checked: bool) -> tuple[Any, Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, index, size = _address(context, builder, signature, values)
        stored, entry_bytes = ir.VectorType(context.get_data_type(array.dtype), LANES), array.dtype.bitwidth // 8
        pointer = builder.bitcast(pointer, stored.as_pointer())
        if checked:
            spare, source = cgutils.alloca_once(builder, stored), cgutils.alloca_once_value(builder, pointer)
            with builder.if_then(_reaches_beyond(builder, index, size), likely=False):
                builder.store(stored(None), spare)
                _copy_within(builder, spare, pointer, index, size, entry_bytes)
                builder.store(spare, source)
            pointer = builder.load(source)
        vector = builder.load(pointer, align=entry_bytes)
        return builder.zext(vector, ir.VectorType(_INT, LANES)) if array.dtype == types.uint16 else vector

    return _held(array)(array, at), lower


def _storing(array: Any, at: Any, vector: Any, *, checked: bool) -> tuple[Any, Any]:
    if vector != _held(array):
        raise TypeError(f"{vector} cannot be stored in {array}")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, index, size = _address(context, builder, signature, values)
        stored, entry_bytes = ir.VectorType(context.get_data_type(array.dtype), LANES), array.dtype.bitwidth // 8
        pointer = builder.bitcast(pointer, stored.as_pointer())
        lanes = builder.trunc(values[2], stored) if array.dtype == types.uint16 else values[2]
        if not checked:
            builder.store(lanes, pointer, align=entry_bytes)
            return context.get_dummy_value()
        spare = cgutils.alloca_once(builder, stored)
        with builder.if_else(_reaches_beyond(builder, index, size), likely=False) as (beyond, inside):
            with beyond:
                builder.store(lanes, spare)
                _copy_within(builder, pointer, spare, index, size, entry_bytes)
            with inside:
                builder.store(lanes, pointer, align=entry_bytes)
        return context.get_dummy_value()

    return types.none(array, at, vector), lower


@_operation
def load(_: Any, array: Any, at: Any) -> Any:
    return _loading(array, at, checked=False)


@_operation
def load_within(_: Any, array: Any, at: Any) -> Any:
    """As `load`. Lanes before the array's start or after its end are 0."""
    return _loading(array, at, checked=True)


@_operation
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    return _storing(array, at, vector, checked=False)


@_operation
def store_within(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """As `store`. Lanes before the array's start or after its end are left out."""
    return _storing(array, at, vector, checked=True)


@_operation
def copy_half(_: Any, target: Any, to: Any, source: Any, at: Any) -> Any:
    """Copy `LANES // 2` entries between arrays of one type."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        half = ir.VectorType(context.get_data_type(source.dtype), LANES // 2).as_pointer()
        into, out_of = (builder.bitcast(_address(context, builder, signature, values, n)[0], half) for n in (0, 2))
        builder.store(builder.load(out_of, align=1), into, align=1)
        return context.get_dummy_value()

    return types.none(target, to, source, at), lower


@_operation
def gather_pairs(_: Any, array: Any, offset: Any, indices: Any, at: Any) -> Any:
    """Two vectors: the entries at `offset + indices[at:]`, and those that follow them. One read fetches both."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries, places = (_address(context, builder, signature, values, place)[0] for place in (0, 2))
        pair = ir.IntType(2 * array.dtype.bitwidth)
        pairs = ir.Constant(ir.VectorType(pair, LANES), ir.Undefined)
        for lane in range(LANES):
            place = builder.zext(builder.load(builder.gep(places, [_LONG(lane)])), _LONG)
            read = builder.load(builder.bitcast(builder.gep(entries, [place]), pair.as_pointer()), align=1)
            pairs = builder.insert_element(pairs, read, _INT(lane))
        if array.dtype == types.uint16:
            halves = [builder.and_(pairs, _repeated(builder, _INT(0xFFFF)))]
            halves.append(builder.lshr(pairs, _repeated(builder, _INT(16))))
        else:
            both = builder.bitcast(pairs, ir.VectorType(context.get_data_type(array.dtype), 2 * LANES))
            halves = [_shuffled(builder, both, both, range(start, 2 * LANES, 2)) for start in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_held(array), 2)(array, offset, indices, at), lower


@_operation
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to fetch an entry into the cache. Any index is safe."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(_address(context, builder, signature, values)[0], _BYTE.as_pointer())
        shape = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INT(0), _INT(3), _INT(1)])  # for reading, to the nearest cache, as data
        return context.get_dummy_value()

    return types.none(array, at), lower
