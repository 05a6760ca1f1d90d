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
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.extending import is_jitted

from bidsapp.methods import intrinsics
from bidsapp.system import cache

_FORMAT_VERSION = 1


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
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
        files = sorted(
            {__file__, intrinsics.__file__, *map(inspect.getfile, [self.function, *helpers])}
        )
        sources = [_digest(Path(file).read_bytes()) for file in files]
        versions = _FORMAT_VERSION, sys.version_info[:2], numba.__version__
        key = versions, codegen.magic_tuple(), sources, [str(kind) for kind in sig]
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        return f"kernels/{name}-{_digest(repr(key).encode())}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """LLVM merges it, which is quicker than numba. It must make no array, and return none."""
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, error_model="numpy", **bare)(function)  # type: ignore
