"""What kernels need of the processor, and numba does not offer. kernels.py says what each does."""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.cpython.unsafe import numbers
from numba.extending import intrinsic, models, overload, register_model

_FOUR, _LANES = numba.types.UniTuple(numba.float32, 4), ir.VectorType(ir.FloatType(), 4)
_INTEGERS = ir.VectorType(ir.IntType(32), 8)


class _Eight(numba.types.Type):
    """Unlike a tuple, it stays in one register from one turn of a loop to the next."""


class _EightModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Eight) -> None:
        super().__init__(manager, kind, _INTEGERS)


_EIGHT = _Eight("eight")
register_model(_Eight)(_EightModel)


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address that the arguments (array, index) name."""
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], index, numba.intp)])


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_element(context, builder, signature, values), cgutils.voidptr_t)
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, flag(0), flag(3), flag(1)])  # to read, soon, as data
        return context.get_dummy_value()

    return numba.void(array, index), generate


def _four_at(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(
            _element(context, builder, signature, values), _LANES.as_pointer()
        )
        return _as_tuple(builder, builder.load(address, align=4))

    is_flat = (array.dtype, array.layout) == (numba.float32, "C")
    return (_FOUR(array, index), generate) if is_flat else None


def _plus_times(_: Any, total: Any, weight: Any, four: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, four = (cgutils.unpack_tuple(builder, values[n]) for n in (0, 2))
        product = builder.fmul(_as_lanes(builder, [values[1]] * 4), _as_lanes(builder, four))
        return _as_tuple(builder, builder.fadd(_as_lanes(builder, total), product))

    return _FOUR(_FOUR, numba.float32, _FOUR), generate


def _as_lanes(builder: Any, values: Any, kind: Any = _LANES) -> Any:
    lanes = kind(ir.Undefined)
    for n, value in enumerate(values):
        lanes = builder.insert_element(lanes, value, cgutils.int32_t(n))
    return lanes


def _as_tuple(builder: Any, lanes: Any) -> Any:
    values = [builder.extract_element(lanes, cgutils.int32_t(n)) for n in range(4)]
    return cgutils.pack_array(builder, values)


def _eight_at(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _element(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _INTEGERS.as_pointer()), align=4)

    return (_EIGHT(array, index), generate) if _holds_eights(array) else None


def _put_eight(_: Any, array: Any, index: Any, eight: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _element(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(address, _INTEGERS.as_pointer()), align=4)
        return context.get_dummy_value()

    return (numba.void(array, index, _EIGHT), generate) if _holds_eights(array) else None


def _holds_eights(array: Any) -> bool:
    return array.dtype in (numba.int32, numba.uint32) and array.layout == "C"


def _eight_of(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(builder, [values[0]] * 8, _INTEGERS)

    return _EIGHT(numba.int32), generate


def _where_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.icmp_signed(">", *values[:2]), *values[2:])

    return _EIGHT(*[_EIGHT] * 4), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def typed(_: Any, a: Any, b: Any) -> Any:
        return _EIGHT(a, b), lambda _, builder, __, values: getattr(builder, instruction)(*values)

    on_eights: Any = intrinsic(typed)
    overload(operation)(lambda a, b: (lambda a, b: on_eights(a, b)) if a == b == _EIGHT else None)


_define(operator.add, "add")
_define(operator.and_, "and_")
_define(operator.xor, "xor")
trailing_zeros: Any = numbers.trailing_zeros
prefetch: Any = intrinsic(_prefetch)
four_at: Any = intrinsic(_four_at)
plus_times: Any = intrinsic(_plus_times)
eight_at: Any = intrinsic(_eight_at)
put_eight: Any = intrinsic(_put_eight)
eight_of: Any = intrinsic(_eight_of)
where_above: Any = intrinsic(_where_above)
