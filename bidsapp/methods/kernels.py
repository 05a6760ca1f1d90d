"""Mark functions for numba. It is loaded only when one is called, which a rerun never does."""

import threading
from collections.abc import Callable
from typing import Any

Function = Callable[..., Any]
_one_at_a_time = threading.RLock()


def kernel(function: Function) -> Function:
    """Compiled once, to disk, and free of the GIL."""
    return _Deferred(function, lambda compiling: compiling.kernel(function))


def inlined(function: Function) -> Function:
    """A helper of kernels, merged into each so that passing arrays to it costs nothing."""
    return _Deferred(function, lambda compiling: compiling.inlined(function))


def compiled(marked: Function) -> Any:
    """numba's own form of a kernel."""
    return marked._ready() if isinstance(marked, _Deferred) else marked


class _Deferred:
    def __init__(self, function: Function | None, make: Callable[[Any], Function]) -> None:
        self._names = function.__globals__ if function else {}
        self._make = make
        self._made: Function | None = None

    def __call__(self, *arguments: Any) -> Any:
        return self._ready()(*arguments)

    def _ready(self) -> Function:
        """numba knows only its own functions, so they replace all their module's stand-ins."""
        with _one_at_a_time:
            if not self._made:
                from bidsapp.methods import compiling

                self._made = self._make(compiling)
                waiting = {n: x for n, x in list(self._names.items()) if isinstance(x, _Deferred)}
                # All at once, or another thread could call a kernel whose helper is not ready.
                self._names.update({name: x._ready() for name, x in waiting.items()})
            return self._made


def _intrinsic(name: str) -> Function:
    return _Deferred(None, lambda compiling: getattr(compiling.intrinsics, name))


# In a kernel, prefetch(array, index) starts to fetch that element. Any index is harmless.
prefetch, trailing_zeros = map(_intrinsic, ("prefetch", "trailing_zeros"))
# Four float32s in one register, which numba does not do by itself: four_at(flat, index) reads
# them, unchecked, and plus_times(total, weight, four) is total + weight * four.
four_at, plus_times = map(_intrinsic, ("four_at", "plus_times"))
# Likewise eight int32s, which take + & and ^. They are read, written by put_eight(array, index,
# eight), or made of one number; where_above(a, b, x, y) has x where a > b, and y elsewhere.
eight_at, put_eight, eight_of, where_above = map(
    _intrinsic, ("eight_at", "put_eight", "eight_of", "where_above")
)
