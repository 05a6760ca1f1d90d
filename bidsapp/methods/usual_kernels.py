"""The kernels that both levels call by default, in that order, with their argument types.

While one process compiles a kernel that another needs, the other compiles the rest of these.
A line that is out of date costs a first run some time, and changes no result.
"""

import re
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from numba import types

LIST = Path(__file__).with_suffix(".txt")


def line_of(name: str, signature: Sequence[Any]) -> str:
    return "; ".join([name, *map(str, signature)])


def listed() -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each as its module holds it, with its signature."""
    for line in LIST.read_text().splitlines():
        name, *kinds = line.split("; ")
        module, _, own = name.rpartition(".")
        yield getattr(import_module(module), own), tuple(map(_type_of, kinds))


def _type_of(text: str) -> Any:
    if array := re.fullmatch(r"(readonly )?array\((\w+), (\d)d, C\)", text):
        return types.Array(_type_of(array[2]), int(array[3]), "C", readonly=bool(array[1]))
    if alike := re.fullmatch(r"UniTuple\((\w+) x (\d+)\)", text):
        return types.UniTuple(_type_of(alike[1]), int(alike[2]))
    return getattr(types, text)
