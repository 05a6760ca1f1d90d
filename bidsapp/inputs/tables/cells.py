"""Keep a table's cells out of memory until they are used. A biobank's has tens of millions."""

import tempfile
import threading
import weakref
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

_IN_MEMORY_BYTES = 2**22  # a larger table goes to a temporary file
_BLOCK = 32  # cells that are read together
SEPARATOR = "\0"  # which no text file holds


class CellStore:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._lock, self._size = threading.Lock(), 0
        weakref.finalize(self, self._file.close)

    def add(self, cells: Sequence[str]) -> "Cells":
        starts = array("I", [self._size])
        with self._lock:
            self._file.seek(self._size)
            for at in range(0, len(cells), _BLOCK):
                self._size += self._file.write(SEPARATOR.join(cells[at : at + _BLOCK]).encode())
                starts.append(self._size)
        return Cells(self, starts)

    def block(self, start: int, end: int) -> list[str]:
        with self._lock:
            self._file.seek(start)
            return self._file.read(end - start).decode().split(SEPARATOR)


@dataclass(frozen=True, eq=False, slots=True)
class Cells:
    """One line of a table. `starts` are the places of its blocks in the store, then its end."""

    store: CellStore
    starts: Sequence[int]

    def __getitem__(self, column: int) -> str:
        block, place = divmod(column, _BLOCK)
        return self.store.block(self.starts[block], self.starts[block + 1])[place]

    def __iter__(self) -> Iterator[str]:
        for block in range(len(self.starts) - 1):
            yield from self.store.block(self.starts[block], self.starts[block + 1])
