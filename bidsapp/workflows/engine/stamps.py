"""A step's stamp: the hashes of its inputs and outputs, its settings and its method's version.

It also holds the step's messages and result, so a skipped step reports all that it did before.
"""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from bidsapp.messages import Message
from bidsapp.outputs.derivatives import names
from bidsapp.system import locks

FORMAT_VERSION = 1
adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


@dataclass(frozen=True)
class Stamp:
    format_version: int
    version: int
    settings: dict[str, Any]
    inputs: list[tuple[str, str]]
    outputs: dict[str, str]
    messages: list[Message]
    result: Any
    untouched: str = ""  # see sign_of

    def is_untouched(self, root: Path) -> bool:
        """Whether the outputs are plainly as they were written."""
        paths = (names.at_work(root, name) for name in self.outputs)
        return bool(self.untouched) and self.untouched == sign_of(paths)


def stamp_path(root: Path, owner: str, step: str) -> Path:
    return root / names.STEPS / owner / f"{step}.json"


def read_stamp(path: Path) -> Stamp | None:
    try:
        stamp = adapter(Stamp).validate_json(path.read_bytes())
    except (FileNotFoundError, ValidationError):
        return None
    return stamp if stamp.format_version == FORMAT_VERSION else None


def stamps_of(root: Path, owner: str) -> dict[str, Stamp]:
    """By the name of each of the owner's finished steps."""
    paths = sorted((root / names.STEPS / owner).glob("*.json"))
    return {path.stem: stamp for path in paths if (stamp := read_stamp(path))}


def as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=str))


def digest(value: Any) -> str:
    """A short stand-in for something too large to keep in a stamp."""
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:16]


def mark_of(path: Path) -> tuple[int, ...] | None:
    """Something that changes when the file does, and is quick to get."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def sign_of(paths: Iterable[Path]) -> str:
    """While it stays the same, the files need not be read to know that they are as written.

    It holds only until the machine restarts: a loss of power can spoil a file and keep its times.
    """
    boot = locks.this_boot()
    return digest([boot, [mark_of(path) for path in dict.fromkeys(paths)]]) if boot else ""
