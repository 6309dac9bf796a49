"""Pointers and short vectors for the Numba kernels. Importing this loads Numba.

A `Lanes` value is two cache lines of numbers. Writing loops in them keeps a sum over neighbours in registers
and lets one loop serve every option; Numba's own vectoriser does neither. There is no fast-math, so the two
ends of an edge round alike. `like` is always a zero of the data's type.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_BITS = 1024
# Their own prefetchers follow the rows of a tile, and asking for those too costs time (measured on Zen 3).
_FOLLOW_TILES = ("znver1", "znver2", "znver3")
_I32 = ir.IntType(32)
_intrinsic: Callable[[Any], Any] = intrinsic  # Callers leave out the first argument.


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, _BITS // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count)
        )


def _repeat(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, count)(None))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _mask(builder: Any, kind: Lanes, count: Any) -> Any:
    """True in the first `count` lanes."""
    numbers = ir.VectorType(_I32, kind.count)(list(range(kind.count)))
    return builder.icmp_signed("<", numbers, _repeat(builder, builder.trunc(count, _I32), kind.count))


def _place(context: Any, builder: Any, kind: Lanes, pointer: Any, start: Any, stop: Any) -> tuple[Any, ...]:
    """Where lanes from `start` lie, whether they all come before `stop`, and which of them do."""
    left = builder.sub(stop, start)
    address = builder.bitcast(builder.gep(pointer, [start]), context.get_value_type(kind).as_pointer())
    return address, builder.icmp_signed(">=", left, left.type(kind.count)), _mask(builder, kind, left)


def _suffix(kind: Lanes) -> str:
    return f"v{kind.count}f{kind.dtype.bitwidth}"


@_intrinsic
def at(typing: Any, address: Any, offset: Any, like: Any) -> Any:
    """A pointer to element `offset` of the array that starts at `address`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(
            builder.inttoptr(args[0], context.get_value_type(signature.return_type)), [args[1]]
        )

    return types.CPointer(like)(types.int64, types.int64, like), build


@_intrinsic
def cast(typing: Any, value: Any, like: Any) -> Any:
    """`value` in `like`'s type; a bare Python number would widen float32 arithmetic."""
    return like(like, like), lambda context, builder, signature, args: args[0]


@_intrinsic
def lane_count(typing: Any, like: Any) -> Any:
    return types.int64(like), lambda *_: ir.IntType(64)(Lanes(like).count)


@_intrinsic
def size_of(typing: Any, like: Any) -> Any:
    """The bytes of one number."""
    return types.int64(like), lambda *_: ir.IntType(64)(like.bitwidth // 8)


@_intrinsic
def fill(typing: Any, value: Any, like: Any) -> Any:
    kind = Lanes(like)
    return kind(like, like), lambda context, builder, signature, args: _repeat(builder, args[0], kind.count)


def _load(builder: Any, vector: Any, suffix: str, address: Any, whole: Any, mask: Any) -> Any:
    address, result = builder.bitcast(address, vector.as_pointer()), cgutils.alloca_once(builder, vector)
    with builder.if_else(whole, likely=True) as (full, part):
        with full:
            builder.store(builder.load(address, align=1), result)
        with part:
            name = f"llvm.masked.load.{suffix}.p0"
            builder.store(_call(builder, name, vector, address, _I32(1), mask, vector(None)), result)
    return builder.load(result)


def _store(builder: Any, value: Any, suffix: str, address: Any, whole: Any, mask: Any) -> None:
    address = builder.bitcast(address, value.type.as_pointer())
    with builder.if_else(whole, likely=True) as (full, part):
        with full:
            builder.store(value, address, align=1)
        with part:
            _call(builder, f"llvm.masked.store.{suffix}.p0", ir.VoidType(), value, address, _I32(1), mask)


@_intrinsic
def load(typing: Any, pointer: Any, start: Any, stop: Any) -> Any:
    """The numbers from `start` on, with zeros for those at `stop` and after, which are not touched."""
    kind = Lanes(pointer.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(
            builder, context.get_value_type(kind), _suffix(kind), *_place(context, builder, kind, *args)
        )

    return kind(pointer, types.int64, types.int64), build


@_intrinsic
def store(typing: Any, pointer: Any, start: Any, stop: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _store(builder, args[3], _suffix(value), *_place(context, builder, value, *args[:3]))

    return types.void(pointer, types.int64, types.int64, value), build


@_intrinsic
def stream(typing: Any, pointer: Any, start: Any, stop: Any, value: Any) -> Any:
    """`store` past the caches, which saves reading the old lines. False, and nothing done, if misaligned."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, whole, _ = _place(context, builder, value, *args[:3])
        number = builder.ptrtoint(address, ir.IntType(64))
        aligned = builder.icmp_unsigned("==", builder.and_(number, number.type(63)), number.type(0))
        with builder.if_then(possible := builder.and_(whole, aligned), likely=True):
            hint = builder.module.add_metadata([_I32(1)])
            builder.store(args[3], address, align=64).set_metadata("nontemporal", hint)
        return possible

    return types.boolean(pointer, types.int64, types.int64, value), build


@_intrinsic
def fence(typing: Any) -> Any:
    """Make all that was streamed visible to other threads."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), build


@_intrinsic
def prefetch(typing: Any, pointer: Any, offset: Any) -> Any:
    """Ask for a cache line early. Any address will do: nothing is read."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), ir.IntType(8).as_pointer())
        for line in range(_BITS // 512):
            place = builder.gep(address, [_I32(64 * line)])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, _I32(0), _I32(2), _I32(1))

    return types.void(pointer, types.int64), build


@_intrinsic
def tiles_need_prefetching(typing: Any) -> Any:
    """A constant of the processor that the code is compiled for, which is part of the cache's key."""
    return types.boolean(), lambda context, *_: ir.IntType(1)(
        context.codegen().magic_tuple()[1] not in _FOLLOW_TILES
    )


@_intrinsic
def all_finite(typing: Any, a: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(ir.IntType(a.dtype.bitwidth), a.count)
        nothing = builder.bitcast(builder.fsub(args[0], args[0]), integers)  # No bit is set, or it is a NaN.
        name = f"llvm.vector.reduce.or.v{a.count}i{a.dtype.bitwidth}"
        return builder.icmp_unsigned(
            "==", _call(builder, name, integers.element, nothing), integers.element(0)
        )

    return types.boolean(a), build


@_intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return a(a), lambda _, builder, __, args: _call(builder, f"llvm.sqrt.{_suffix(a)}", args[0].type, *args)


@_intrinsic
def rounded(typing: Any, a: Any) -> Any:
    """To the nearest whole number, and at a tie to the even one."""
    return a(a), lambda _, builder, __, args: _call(builder, f"llvm.rint.{_suffix(a)}", args[0].type, *args)


@_intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, with one rounding where the processor has that instruction."""
    name = f"llvm.fmuladd.{_suffix(a)}"
    return a(a, a, a), lambda _, builder, __, args: _call(builder, name, args[0].type, *args)


def _by_halves(builder: Any, value: Any, join: Callable[[Any, Any], Any]) -> Any:
    while (half := value.type.count // 2) > 0:
        picks = (ir.VectorType(_I32, half)(list(range(start, start + half))) for start in (0, half))
        value = join(*(builder.shuffle_vector(value, value, pick) for pick in picks))
    return builder.extract_element(value, _I32(0))


@_intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes."""
    return a.dtype(a), lambda _, builder, __, args: _by_halves(builder, args[0], builder.fadd)


def _larger_size(builder: Any, a: Any, b: Any) -> Any:
    """Compared as integers without their signs, among which a NaN is the largest."""
    width = 32 if a.type.element == ir.FloatType() else 64
    integers = ir.VectorType(ir.IntType(width), a.type.count)
    unsigned = integers([2 ** (width - 1) - 1] * a.type.count)
    left, right = (builder.and_(builder.bitcast(value, integers), unsigned) for value in (a, b))
    return builder.bitcast(builder.select(builder.icmp_signed(">", left, right), left, right), a.type)


@_intrinsic
def larger_size(typing: Any, a: Any, b: Any) -> Any:
    """`max(|a|, |b|)` in each lane, or a NaN if either is one."""
    return a(a, a), lambda _, builder, __, args: _larger_size(builder, *args)


@_intrinsic
def largest_size(typing: Any, a: Any) -> Any:
    """`larger_size` over the lanes."""
    return a.dtype(a), lambda _, builder, __, args: _by_halves(
        builder, args[0], partial(_larger_size, builder)
    )


@_intrinsic
def store_bytes(typing: Any, pointer: Any, start: Any, stop: Any, value: Any) -> Any:
    """Lanes that are whole numbers from 0 to 255, each as a byte."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        whole = builder.fptosi(args[3], ir.VectorType(_I32, value.count))
        small = builder.trunc(whole, ir.VectorType(ir.IntType(8), value.count))
        _store(builder, small, f"v{value.count}i8", *_place(context, builder, value, *args[:3]))

    return types.void(pointer, types.int64, types.int64, value), build


@_intrinsic
def load_bytes(typing: Any, pointer: Any, start: Any, stop: Any, like: Any) -> Any:
    """A byte in every lane."""
    kind = Lanes(like)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        small = ir.VectorType(ir.IntType(8), kind.count)
        values = _load(builder, small, f"v{kind.count}i8", *_place(context, builder, kind, *args[:3]))
        return builder.uitofp(values, context.get_value_type(kind))

    return kind(pointer, types.int64, types.int64, like), build


@_intrinsic
def if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `a > b`, and `otherwise` elsewhere, NaNs included."""
    return a(a, a, a, a), lambda _, builder, __, args: builder.select(
        builder.fcmp_ordered(">", *args[:2]), *args[2:]
    )


@_intrinsic
def only_first(typing: Any, a: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros after them."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = cgutils.alloca_once_value(builder, args[0])
        with builder.if_then(builder.icmp_signed("<", args[1], args[1].type(a.count)), likely=False):
            builder.store(builder.select(_mask(builder, a, args[1]), args[0], args[0].type(None)), result)
        return builder.load(result)

    return a(a, types.int64), build


def _define(operation: Any, instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda _, builder, __, args: getattr(builder, instruction)(*args)

    @overload(operation)
    def on_lanes(a, b):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's.
        return (lambda a, b: apply(a, b)) if isinstance(a, Lanes) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
