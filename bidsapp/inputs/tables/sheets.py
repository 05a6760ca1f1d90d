"""Split a table into its header and rows, however a spreadsheet saved it."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bidsapp import messages
from bidsapp.errors import BadDataError
from bidsapp.inputs.files import checked_encoding, text_lines
from bidsapp.inputs.tables.cells import SEPARATOR, Cells, CellStore

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "n.a."})
MAX_ROWS, MAX_COLUMNS = 1_000_000, 20_000
_TITLE_LINES = 20
_UNSEEN = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))  # pasted from the web

Line = tuple[int, list[str]]
Text = Callable[[], Iterator[str]]  # gives a file's lines anew


@dataclass(frozen=True)
class Sheet:
    """Each line has its number, and a cell for each column. `key` is the column that was sought."""

    header: list[str]
    lines: list[tuple[int, Cells]]
    key: int
    delimiter: str


def read_sheet(path: Path, headings: Sequence[str]) -> Sheet:
    """The header is the widest of the first lines that has one of `headings`, the best first."""
    text = partial(text_lines, path, checked_encoding(path))
    if sum(line.endswith("\n") for line in text()) > MAX_ROWS:
        raise BadDataError(f"{path} has more than {MAX_ROWS:,} rows. Keep those of this study.")
    delimiter, place, key = _find_header(path, text, headings)
    rows = itertools.islice(_lines(path, text, delimiter), place, None)
    _, header = next(rows)
    while not header[-1]:
        header.pop()
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise BadDataError(f"{path} has two columns named '{repeated[0]}'. Rename one.")
    store, lines, short = CellStore(), [], []
    for number, cells in rows:
        if any(cells[len(header) :]):
            raise BadDataError(
                f"Line {number} of {path} has {len(cells)} cells, but the header has "
                f"{len(header)}. Does a value hold the separator? Save the table with tabs."
            )
        if len(cells) < len(header):
            short.append(str(number))
        lines.append((number, store.add(cells[: len(header)] + [""] * (len(header) - len(cells)))))
    if short:
        messages.warn(
            "short-rows",
            f"In {path.name}, cells are lacking on line {messages.listed(short)}. They are taken "
            "to be the last. If they are not, the others have shifted: write n/a for each.",
        )
    return Sheet(header, lines, key, delimiter)


def bare(heading: str) -> str:
    """The same for `Participant ID` and `participant_id`."""
    return re.sub("[^a-z]", "", heading.lower())


def _find_header(path: Path, text: Text, headings: Sequence[str]) -> tuple[str, int, int]:
    readings, wanted = list[tuple[tuple[int, int, int], str, int, int]](), headings
    for delimiter in "\t;,| ":
        if delimiter == " ":  # an editor's stand-in for tabs; but any title has spaces too
            wanted = () if readings else headings[:1]
        first = itertools.islice(_lines(path, text, delimiter, trying=True), _TITLE_LINES)
        for place, (_, cells) in enumerate(first):
            words = [bare(cell) for cell in cells]
            for rank, heading in enumerate(map(bare, wanted)):
                if heading in words:
                    merit = (-sum(map(bool, cells)), rank, place)
                    readings.append((merit, delimiter, place, words.index(heading)))
    if not readings:
        raise BadDataError(
            f"{path} has no {headings[0]} column. Put a header on its first line, with tabs "
            "between the names."
        )
    merit, delimiter, place, key = min(readings, key=lambda reading: reading[0])
    if -merit[0] > MAX_COLUMNS:
        raise BadDataError(f"{path} has more than {MAX_COLUMNS:,} columns. Keep those you need.")
    return delimiter, place, key


def _lines(path: Path, text: Text, delimiter: str, trying: bool = False) -> Iterator[Line]:
    """Those that are not empty. While `trying` a delimiter, a fault only ends them."""
    # The last line shows whether a quote was left open, which would swallow the rows after it.
    source = itertools.chain(text(), ["\n", "\0"])
    reader, number = csv.reader(source, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if row == ["\0"]:
                return
            if row and row[-1].endswith("\0"):
                raise csv.Error
            if any(cells := _tidied(row)):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        if not trying:
            raise BadDataError(
                f"Line {number} of {path} opens a quote that is never closed, or has an enormous "
                "cell. Fix it in an editor."
            ) from None


def _tidied(row: list[str]) -> list[str]:
    """Without unseen characters and spare spaces. Most rows have none, and are seen to at once."""
    joined = SEPARATOR.join(row)
    if joined.isascii() and joined.split() == [joined]:
        return row
    return [" ".join(cell.translate(_UNSEEN).split()) for cell in row]
