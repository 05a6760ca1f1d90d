"""How numba compiles what kernels.py marks, and where it keeps the code."""

import hashlib
import inspect
import pickle
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.cpython.unsafe import numbers
from numba.extending import intrinsic, is_jitted

from bidsapp.system import cache

_FORMAT_VERSION = 1
_FOUR, _LANES = numba.types.UniTuple(numba.float32, 4), ir.VectorType(ir.FloatType(), 4)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled: Any = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    compiled._cache = _Stored(function)
    return compiled


class _Stored(NullCache):
    """One file for each signature and processor, named after all that its code depends on.

    numba's own cache cannot be read-only, and fails on a full disk. It also numbers its files in
    an index with no lock, so jobs that share it can be handed another signature's code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        for content in cache.copies_of(self._name(sig, target_context.codegen())):
            checksum, _, code = content.partition(b"\n")
            if checksum == _digest(code).encode():
                return CompileResult._rebuild(target_context, *pickle.loads(code))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if data.library.has_dynamic_globals:
            warnings.warn(f"{self.function} holds an address, so it is not kept.", stacklevel=1)
            return
        code = serialize.dumps(data._reduce())
        cache.keep(self._name(sig, data.codegen), _digest(code).encode() + b"\n" + code)

    def _name(self, sig: Any, codegen: Any) -> str:
        helpers = [x.py_func for x in self.function.__globals__.values() if is_jitted(x)]
        files = sorted({__file__, *map(inspect.getfile, [self.function, *helpers])})
        sources = [_digest(Path(file).read_bytes()) for file in files]
        versions = _FORMAT_VERSION, sys.version_info[:2], numba.__version__
        key = versions, codegen.magic_tuple(), sources, [str(kind) for kind in sig]
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        return f"kernels/{name}-{_digest(repr(key).encode())}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    return numba.njit(inline="always", error_model="numpy")(function)


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address that the arguments (array, index) name."""
    array, index = signature.args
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


def _as_lanes(builder: Any, values: Any) -> Any:
    lanes = _LANES(ir.Undefined)
    for n, value in enumerate(values):
        lanes = builder.insert_element(lanes, value, cgutils.int32_t(n))
    return lanes


def _as_tuple(builder: Any, lanes: Any) -> Any:
    values = [builder.extract_element(lanes, cgutils.int32_t(n)) for n in range(4)]
    return cgutils.pack_array(builder, values)


trailing_zeros: Any = numbers.trailing_zeros
prefetch: Any = intrinsic(_prefetch)
four_at: Any = intrinsic(_four_at)
plus_times: Any = intrinsic(_plus_times)
