"""How every numba kernel is compiled: once, to disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper of kernels, merged into each so that passing arrays to it costs nothing."""
    return numba.njit(inline="always", error_model="numpy")(function)
