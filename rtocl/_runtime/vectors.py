"""Eight float32 numbers as one value within a kernel, which the processor takes at once.

numba would unroll such short loops, and not vectorise them. The operators + - * / work lane by lane, and a plain number
stands for itself in every lane. `at` counts the elements of a contiguous array of any shape. It is not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_intrinsic: Any = intrinsic  # callers leave out its first argument, which its own type does not allow
_FLOATS, _INDEX, _FAST = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32), ("nsz", "contract")
_SHORTS, _WHOLES = ir.VectorType(ir.IntType(16), LANES), ir.VectorType(_INDEX, LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("rtocl.lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = _Lanes()


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(_WHOLES, order))


def _on_vectors(operation: Callable[..., Any]) -> Callable[..., Any]:
    """A generator of code, from an operation on a builder and vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def vector(value: Any, kind: Any) -> Any:
            if kind == _VECTOR:
                return value
            first = context.cast(builder, value, kind, types.float32)
            return _shuffled(builder, builder.insert_element(ir.Constant(_FLOATS, None), first, _INDEX(0)), [0] * LANES)

        return operation(builder, *map(vector, arguments, signature.args))

    return generate


def _overload(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    generate = _on_vectors(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FAST))
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _overload(getattr(operator, _name), _instruction)
    _overload(getattr(operator, f"i{_name}"), _instruction)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    data = context.make_array(kind)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), (_SHORTS if _is_short(kind) else _FLOATS).as_pointer())


def _is_short(array: Any) -> bool:
    if array.layout != "C" or array.dtype not in (types.float32, types.uint16):
        raise TypeError("lanes need a contiguous array of float32 or uint16")
    return bool(array.dtype == types.uint16)


@_intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_pointer(context, builder, signature, arguments), align=2)
        return builder.uitofp(value, _FLOATS) if _is_short(array) else value

    return _VECTOR(array, types.int64), generate


@_intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """Into whole numbers it rounds down, and the values have to fit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.trunc(builder.fptosi(arguments[2], _WHOLES), _SHORTS) if _is_short(array) else arguments[2]
        builder.store(value, _pointer(context, builder, signature, arguments), align=2)
        return context.get_dummy_value()

    return types.void(array, types.int64, _VECTOR), generate


@_intrinsic
def fetch_ahead(_: Any, array: Any, at: Any) -> Any:
    """Ask for this place to be brought into the processor's cache. It may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = builder.bitcast(_pointer(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INDEX, _INDEX, _INDEX])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [place, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, to keep, and data
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@_intrinsic
def spread(_: Any, number: Any) -> Any:
    return _VECTOR(number), _on_vectors(lambda _, vector: vector)


@_intrinsic
def least(_: Any, a: Any, b: Any) -> Any:
    return _VECTOR(a, b), _on_vectors(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@_intrinsic
def most(_: Any, a: Any, b: Any) -> Any:
    return _VECTOR(a, b), _on_vectors(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@_intrinsic
def root(_: Any, vector: Any) -> Any:
    def operation(builder: Any, own: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), [own])

    return _VECTOR(vector), _on_vectors(operation)


@_intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def operation(builder: Any, own: Any) -> Any:
        for half in (4, 2, 1):
            own = builder.fadd(own, _shuffled(builder, own, [lane ^ half for lane in range(LANES)]))
        return builder.extract_element(own, _INDEX(0))

    return types.float32(vector), _on_vectors(operation)
