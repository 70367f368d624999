"""A SIMD vector with one number for each of several runs, as a type that numba can compute with.

It has the usual arithmetic and comparisons, in which a plain number stands for itself in every lane. Written so,
the integrator uses the processor's vector instructions without depending on a loop being vectorised.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

from compartments.simulation.native.abi import LANES, ROW

_DOUBLES, _FLAGS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)
_SINGLES, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_I32, _I64 = ir.IntType(32), ir.IntType(64)
intrinsic: Any = extending.intrinsic  # whose type hints do not know that numba supplies the first argument

# The ways to compile a part of a kernel. Kernels allocate nothing, so they do without numba's reference counting.
jitted = register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
inlined = register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, forceinline=True)
inlined_before_typing = njit(inline="always")  # which is quicker to compile for what is used once
# For annotations. Numbers and truth values in lanes exist only in compiled code, so Python has no class for them.
Vector: TypeAlias = Any
Mask: TypeAlias = Any


class Lanes(types.Type):
    """Numbers, or truth values, one to a lane."""


vector, mask = Lanes("LaneNumbers"), Lanes("LaneTruths")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == vector else _FLAGS)


def _to_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, Lanes):
        return value
    first = builder.insert_element(_DOUBLES(ir.Undefined), context.cast(builder, value, kind, types.float64), _I32(0))
    return builder.shuffle_vector(first, first, _INTEGERS([0] * LANES))


def _operator(functions: tuple[Any, ...], operand: Lanes, result: Lanes, build: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any) -> Any:
        fits = operand in (a, b) and all(kind == operand or isinstance(kind, types.Number) for kind in (a, b))
        return result if fits else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *(_to_lanes(context, builder, *pair) for pair in zip(args, signature.args, strict=True)))

    for function in functions:
        type_callable(function)(lambda context: typer)
        for kinds in ((operand, operand), (operand, types.Number), (types.Number, operand)):
            lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


_operator((operator.add, operator.iadd), vector, vector, _arithmetic("fadd"))
_operator((operator.sub, operator.isub), vector, vector, _arithmetic("fsub"))
_operator((operator.mul, operator.imul), vector, vector, _arithmetic("fmul"))
_operator((operator.truediv,), vector, vector, _arithmetic("fdiv"))
_operator((operator.lt,), vector, mask, _comparison("<"))
_operator((operator.le,), vector, mask, _comparison("<="))
_operator((operator.gt,), vector, mask, _comparison(">"))
_operator((operator.ge,), vector, mask, _comparison(">="))
_operator((operator.and_, operator.iand), mask, mask, lambda builder, a, b: builder.and_(a, b))
_operator((operator.or_, operator.ior), mask, mask, lambda builder, a, b: builder.or_(a, b))


def _instruction(result: Any, build: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    """What an intrinsic returns, for one whose arguments are all lanes or plain numbers that stand for lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *(_to_lanes(context, builder, *pair) for pair in zip(args, signature.args, strict=True)))

    return result(*kinds), generate


@intrinsic
def broadcast(context: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _instruction(vector, lambda builder, x: x, number)


@intrinsic
def where(context: Any, condition: Any, yes: Any, no: Any) -> Any:
    return _instruction(vector, lambda builder, c, a, b: builder.select(c, a, b), condition, yes, no)


@intrinsic
def maximum(context: Any, a: Any, b: Any) -> Any:
    """Where either is NaN, it is `b`."""
    return _instruction(vector, lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y), a, b)


@intrinsic
def minimum(context: Any, a: Any, b: Any) -> Any:
    """Where either is NaN, it is `b`."""
    return _instruction(vector, lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y), a, b)


@intrinsic
def absolute(context: Any, a: Any) -> Any:
    """The absolute value."""

    def build(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f64"), [x])

    return _instruction(vector, build, a)


@intrinsic
def and_not(context: Any, a: Any, b: Any) -> Any:
    """The lanes of `a` that are not in `b`."""
    return _instruction(mask, lambda builder, x, y: builder.and_(x, builder.xor(y, _FLAGS([1] * LANES))), a, b)


@intrinsic
def movemask(context: Any, a: Any) -> Any:
    """An integer with a bit for each lane, so that it is true if any lane is."""
    return _instruction(types.int64, lambda builder, x: builder.zext(builder.bitcast(x, ir.IntType(LANES)), _I64), a)


@intrinsic
def approx_log2(context: Any, a: Any) -> Any:
    """The base-2 logarithm to within 0.09, read from the bits of a single-precision number."""

    def build(builder: Any, x: Any) -> Any:
        integer = builder.sitofp(builder.bitcast(builder.fptrunc(x, _SINGLES), _INTEGERS), _DOUBLES)
        return builder.fsub(builder.fmul(integer, _DOUBLES([2.0**-23] * LANES)), _DOUBLES([127.0] * LANES))

    return _instruction(vector, build, a)


@intrinsic
def approx_exp2(context: Any, a: Any) -> Any:
    """The inverse of `approx_log2`."""

    def build(builder: Any, x: Any) -> Any:
        integer = builder.fmul(builder.fadd(x, _DOUBLES([127.0] * LANES)), _DOUBLES([2.0**23] * LANES))
        return builder.fpext(builder.bitcast(builder.fptosi(integer, _INTEGERS), _SINGLES), _DOUBLES)

    return _instruction(vector, build, a)


def _pointer(builder: Any, kind: Any, address: Any, row: Any, lane: Any = None) -> Any:
    offset = builder.mul(row, _I64(ROW))
    offset = offset if lane is None else builder.add(offset, builder.mul(lane, _I64(8)))
    start = builder.inttoptr(address, ir.IntType(8).as_pointer())
    return builder.bitcast(builder.gep(start, [offset]), kind.as_pointer())


@intrinsic
def load(context: Any, address: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(builder, _DOUBLES, *args), align=8)

    return vector(types.int64, types.int64), generate


@intrinsic
def store(context: Any, address: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(_to_lanes(context, builder, args[2], value), _pointer(builder, _DOUBLES, *args[:2]), align=8)

    return types.void(types.int64, types.int64, value), generate


@intrinsic
def weighted_sum(context: Any, address: Any, row: Any, stride: Any, weights: Any) -> Any:
    """The sum of a tuple of weights times the rows `row`, `row + stride` and so on. A weight of 0 is skipped."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = None
        for position, weight in enumerate(cgutils.unpack_tuple(builder, args[3])):
            at = builder.add(args[1], builder.mul(args[2], _I64(position)))
            term = builder.load(_pointer(builder, _DOUBLES, args[0], at), align=8)
            term = builder.fmul(_to_lanes(context, builder, weight, types.float64), term, flags=["contract"])
            if total is not None:
                used = builder.fcmp_ordered("!=", weight, weight.type(0))
                term = builder.select(used, builder.fadd(total, term, flags=["contract"]), total)
            total = term
        return total

    return vector(types.int64, types.int64, types.int64, weights), generate


@intrinsic
def load_lane(context: Any, address: Any, row: Any, lane: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(builder, ir.DoubleType(), *args))

    return types.float64(types.int64, types.int64, types.int64), generate


@intrinsic
def load_integer(context: Any, address: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(builder, _I64, args[0], _I64(0), args[1]))

    return types.int64(types.int64, types.int64), generate


@intrinsic
def store_lane(context: Any, address: Any, row: Any, lane: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _pointer(builder, ir.DoubleType(), *args[:3]))

    return types.void(types.int64, types.int64, types.int64, types.float64), generate


@intrinsic
def call(context: Any, function: Any, work: Any, state: Any, out: Any) -> Any:
    """Call one of a model's functions. All four are addresses."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        target = builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [pointer] * 3).as_pointer())
        builder.call(target, [builder.inttoptr(arg, pointer) for arg in args[1:]])

    return types.void(*[types.int64] * 4), generate


@intrinsic
def no_unroll(context: Any) -> Any:
    """Stop LLVM from unrolling this function's loops. They are short, and it would only take longer to compile."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")

    return types.void(), generate
