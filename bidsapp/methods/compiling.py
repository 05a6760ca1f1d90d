"""How numba compiles what kernels.py marks, and where it keeps the code."""

import hashlib
import inspect
import pickle
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from bidsapp.methods import intrinsics, kernels, usual_kernels
from bidsapp.system import cache

_FORMAT_VERSION = 1
asked: list[str] = []  # what this process has needed, as lines for usual_kernels.txt


def kernel(function: Callable[..., Any]) -> Any:
    compiled = _njit(function, nogil=True)
    compiled._cache = _Stored(function)
    return compiled


class _Stored(NullCache):
    """One file for each signature and processor, named after all that its code depends on.

    numba's own cache cannot be read-only, and fails on a full disk. It also numbers its files in
    an index with no lock, so jobs that share it can be handed another signature's code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.title = function, f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        if not (is_inner := bool(target_context.typing_context.callstack)):  # of another kernel
            asked.append(usual_kernels.line_of(self.title, sig))
        name = self.name(sig, target_context.codegen())
        if not (code := _code_in(name)) and not is_inner and not cache.claim(name):
            _compile_ahead()
            code = _code_in(name)
        return CompileResult._rebuild(target_context, *pickle.loads(code)) if code else None

    def save_overload(self, sig: Any, data: Any) -> None:
        if data.library.has_dynamic_globals:
            warnings.warn(f"{self.function} holds an address, so it is not kept.", stacklevel=1)
            return
        code = serialize.dumps(data._reduce())
        cache.keep(self.name(sig, data.codegen), _digest(code).encode() + b"\n" + code)

    def name(self, sig: Any, codegen: Any) -> str:
        helpers = [x.py_func for x in self.function.__globals__.values() if is_jitted(x)]
        files = sorted(
            {__file__, intrinsics.__file__, *map(inspect.getfile, [self.function, *helpers])}
        )
        sources = [_digest(Path(file).read_bytes()) for file in files]
        versions = _FORMAT_VERSION, sys.version_info[:2], numba.__version__
        key = versions, codegen.magic_tuple(), sources, [str(kind) for kind in sig]
        return f"kernels/{self.title}-{_digest(repr(key).encode())}"


def _code_in(name: str) -> bytes | None:
    for content in cache.copies_of(name):
        checksum, _, code = content.partition(b"\n")
        if checksum == _digest(code).encode():
            return code
    return None


def _compile_ahead() -> None:
    """The usual kernels that are neither kept nor claimed."""
    with suppress(AttributeError, TypeError, NumbaError):  # a line that is out of date
        for marked, signature in usual_kernels.listed():
            compiled = kernels.compiled(marked)
            name = compiled._cache.name(signature, compiled.targetctx.codegen())
            if not _code_in(name) and cache.claim(name):
                compiled.compile(signature)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def inlined(function: Callable[..., Any]) -> Any:
    """LLVM merges it, which is quicker than numba. It must make no array, and return none."""
    return _njit(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)


def _njit(function: Callable[..., Any], **options: Any) -> Any:
    """Nothing is called from C, and a wrapper for that would take time to compile."""
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)
