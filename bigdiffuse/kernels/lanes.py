"""A numba type for 16 numbers in vector registers.

Kernels that compute on `Lanes` are vectorised by construction, branches and gathers included,
and a voxel meets the same instructions wherever it lies in a row. LLVM maps the type to what
the processor has: AVX-512, AVX2, SSE or NEON. The usual operators work lane by lane, and a
plain number beside a `Lanes` value stands for 16 copies of it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

from bigdiffuse.kernels.layout import LANES
from bigdiffuse.kernels.numba_internals import emit_bounds_check
from bigdiffuse.kernels.processor import BOUNDS_CHECKED, PIECE

# For annotations: inside a kernel, a value of `LanesType`.
Lanes = Any

# Kernels call an intrinsic without its first argument, which type checkers cannot know.
intrinsic: Callable[..., Any] = extending.intrinsic

_I32 = ir.IntType(32)
_BITS = ir.IntType(LANES)
_POINTER = ir.IntType(8).as_pointer()


class LanesType(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")

    def of(self, dtype: Any) -> LanesType:
        return LanesType(dtype, self.count)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _first_lanes(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, LanesType)), None)


def _is_float(lanes: LanesType) -> bool:
    return isinstance(lanes.dtype, types.Float)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: LanesType) -> Any:
    vector = context.get_value_type(lanes)
    if kind == lanes:
        return value
    if kind == lanes.of(types.float32) and lanes.dtype == types.float64:
        return builder.fpext(value, vector)
    scalar = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(vector(ir.Undefined), scalar, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, lanes.count)(None))


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    lanes = _first_lanes(*kinds)
    return [_as_lanes(context, builder, v, k, lanes) for v, k in zip(values, kinds, strict=True)]


def _declared(builder: Any, name: str, kind: Any) -> Any:
    """An LLVM function of the module being built, declared on its first use."""
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Call an LLVM intrinsic that is overloaded on the float vector of its first argument."""
    suffix = f"v{values[0].type.count}{values[0].type.element.intrinsic_name}"
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(_declared(builder, f"llvm.{name}.{suffix}", kind), values)


def _compare(builder: Any, symbol: str, lanes: LanesType, a: Any, b: Any) -> Any:
    return (builder.fcmp_ordered if _is_float(lanes) else builder.icmp_signed)(symbol, a, b)


def _define_operator(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    def signature(a: Any, b: Any) -> Any:
        lanes = _first_lanes(a, b)
        return lanes and lanes.of(result or lanes.dtype)(types.unliteral(a), types.unliteral(b))

    type_callable(function)(lambda _: signature)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return emit(builder, _first_lanes(*sig.args), *_operands(context, builder, sig.args, args))

    for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(function, *kinds)(lower)


def _define_arithmetic(name: str, on_floats: str, on_integers: str) -> None:
    def emit(builder: Any, lanes: LanesType, a: Any, b: Any) -> Any:
        return getattr(builder, on_floats if _is_float(lanes) else on_integers)(a, b)

    _define_operator(getattr(operator, f"__{name}__"), emit)
    _define_operator(getattr(operator, f"__i{name}__"), emit)


def _define_comparison(name: str, symbol: str) -> None:
    def emit(builder: Any, lanes: LanesType, a: Any, b: Any) -> Any:
        return _compare(builder, symbol, lanes, a, b)

    _define_operator(getattr(operator, name), emit, types.boolean)


for _name, _on_floats, _on_integers in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("lshift", "", "shl"),
    ("rshift", "", "ashr"),
):
    _define_arithmetic(_name, _on_floats, _on_integers)
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
for _name, _symbol in _COMPARISONS.items():
    _define_comparison(_name, _symbol)


def _address(context: Any, builder: Any, sig: Any, args: Any, vector: Any) -> Any:
    array = context.make_array(sig.args[0])(context, builder, args[0])
    index = context.cast(builder, args[1], sig.args[1], types.intp)
    if BOUNDS_CHECKED:
        for end in index, builder.add(index, index.type(vector.count - 1)):
            emit_bounds_check(context, builder, end, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())


def _loader(count: int) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        lanes = LanesType(array.dtype, count)

        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            vector = context.get_value_type(lanes)
            return builder.load(_address(context, builder, sig, args, vector), align=4, typ=vector)

        return (lanes(array, index), emit) if array.layout == "C" else None

    return intrinsic(load)


# A segment or a piece, from a flat index of a C-contiguous array.
load, load_piece = _loader(LANES), _loader(PIECE)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write lanes, or 16 copies of a number, at a flat index of a C-contiguous array."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        count = value.count if isinstance(value, LanesType) else LANES
        lanes = _as_lanes(context, builder, args[2], value, LanesType(array.dtype, count))
        builder.store(lanes, _address(context, builder, sig, args, lanes.type), align=4)

    return (types.void(array, index, value), emit) if array.layout == "C" else None


@intrinsic
def stream(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Like `store`, but past the caches. The elements must start on a cache line."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        address = _address(context, builder, sig, args, args[2].type)
        written = builder.store(args[2], address, align=64)
        written.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))

    return (types.void(array, index, value), emit) if value == LanesType(array.dtype) else None


def _shuffle(builder: Any, a: Any, b: Any, indices: range) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(indices))(list(indices)))


@intrinsic
def joined(_: Any, a: Any, b: Any) -> Any:
    """Two segments as 32 lanes.

    Their halves' instructions alternate, which hides the latency of a long formula.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[1], range(2 * LANES))

    return LanesType(a.dtype, 2 * LANES)(a, b), emit


@intrinsic
def slid(_: Any, a: Any, b: Any, by: Any) -> Any:
    """The lanes of a from `by` on, and then those of b. `by` should be a constant once inlined."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        result = args[1]
        for shift in range(a.count):
            wanted = builder.icmp_signed("==", args[2], args[2].type(shift))
            shifted = _shuffle(builder, args[0], args[1], range(shift, shift + a.count))
            result = builder.select(wanted, shifted, result)
        return result

    return a(a, b, types.intp), emit


@intrinsic
def halves(_: Any, value: Any) -> Any:
    pair = types.UniTuple(LanesType(value.dtype), 2)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        parts = [_shuffle(builder, args[0], args[0], range(i, i + LANES)) for i in (0, LANES)]
        return context.make_tuple(builder, pair, parts)

    return pair(value), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of a flat index. One outside the array does no harm."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.gep(data, [context.cast(builder, args[1], index, types.intp)])
        kind = ir.FunctionType(ir.VoidType(), [_POINTER, _I32, _I32, _I32])
        function = _declared(builder, "llvm.prefetch.p0", kind)
        builder.call(function, [builder.bitcast(address, _POINTER), *map(_I32, (0, 2, 1))])

    return types.void(array, index), emit


@intrinsic
def like(_: Any, model: Any, value: Any) -> Any:
    """`value`, a number or float32 lanes, as lanes of the same type as `model`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _as_lanes(context, builder, args[1], value, model)

    return model(model, value), emit


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    lanes = _first_lanes(a, b) or mask.of(
        types.float32 if isinstance(a, types.Float) else types.int32
    )

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        chosen = _as_lanes(context, builder, args[1], a, lanes)
        return builder.select(args[0], chosen, _as_lanes(context, builder, args[2], b, lanes))

    return lanes(mask, a, b), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        values = _operands(context, builder, sig.args, args)
        return _call(builder, "fmuladd", values[0].type, *values)

    return _first_lanes(a, b, c)(a, b, c), emit


def _extremum(symbol: str) -> Any:
    def choose(_: Any, a: Any, b: Any) -> Any:
        lanes = _first_lanes(a, b)

        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            x, y = _operands(context, builder, sig.args, args)
            return builder.select(_compare(builder, symbol, lanes, x, y), x, y)

        return lanes(a, b), emit

    return intrinsic(choose)


# Where the first argument is NaN, these give the second.
minimum, maximum = _extremum("<"), _extremum(">")


def _unary(kind: Any, emit_value: Callable[[Any, Any, Any], Any], per_lane: bool = True) -> Any:
    def apply(_: Any, value: Any) -> Any:
        result = value.of(kind) if per_lane else kind

        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            return emit_value(builder, args[0], context.get_value_type(result))

        return result(value), emit

    return intrinsic(apply)


def _largest(builder: Any, value: Any, result: Any) -> Any:
    # Floats that are not negative sort as their bit patterns do, and those have no NaN rules.
    patterns = builder.bitcast(value, ir.VectorType(_I32, LANES))
    return builder.bitcast(_call(builder, "vector.reduce.smax", _I32, patterns), result)


sqrt = _unary(types.float32, lambda b, x, result: _call(b, "sqrt", result, x))
absolute = _unary(types.float32, lambda b, x, result: _call(b, "fabs", result, x))
to_floats = _unary(types.float32, lambda b, x, result: b.sitofp(x, result))
bit_patterns = _unary(types.int32, lambda b, x, result: b.bitcast(x, result))
from_bit_patterns = _unary(types.float32, lambda b, x, result: b.bitcast(x, result))
# The largest of 16 floats that are not negative.
largest = _unary(types.float32, _largest, False)
# A mask as an integer with lane i in bit i, and back from an integer's low 16 bits.
to_bits = _unary(types.int64, lambda b, x, result: b.zext(b.bitcast(x, _BITS), result), False)
to_mask = _unary(
    LanesType(types.boolean),
    lambda b, x, result: b.bitcast(x if x.type == _BITS else b.trunc(x, _BITS), result),
    False,
)
lowest_bit = _unary(types.int64, lambda b, x, result: b.cttz(x, ir.IntType(1)(1)), False)
