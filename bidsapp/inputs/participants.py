"""Read participants.tsv, however a spreadsheet saved it. Rows join by ID, never by position."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import BadDataError, UsageError, suggestion
from bidsapp.inputs.dataset import match_label
from bidsapp.inputs.files import read_json, read_text

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "n.a."})
_ID_HEADINGS = ("participantid", "participant", "subjectid", "subject", "id")
_TITLE_LINES = 20
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Cells by participant label and column; None where a value is missing."""

    path: Path
    columns: tuple[str, ...]
    rows: dict[str, dict[str, str | None]]
    with_levels: frozenset[str] = frozenset()  # columns whose levels participants.json lists

    def require(self, column: str, flag: str) -> None:
        if column not in self.columns:
            raise UsageError(
                f"{flag} names '{column}', but {self.path} has no such column."
                f"{suggestion(column, self.columns)} Its columns are: {', '.join(self.columns)}."
            )


def read_participants(path: Path, labels: Sequence[str]) -> Table:
    """Rows are keyed by the one of `labels` that they mean, and otherwise by their own ID."""
    header, lines, id_column = _parse(path)
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise BadDataError(f"{path} has two columns named '{repeated[0]}'. Rename one.")
    known = set(labels)
    rows: dict[str, dict[str, str | None]] = {}
    for number, cells in lines:
        if any(cells[len(header) :]):
            raise BadDataError(
                f"Line {number} of {path} has {len(cells)} cells, but the header has "
                f"{len(header)}. Does a value hold the separator? Save the table with tabs."
            )
        cells = cells + [""] * (len(header) - len(cells))
        given = cells[id_column]
        label = match_label(given, known) or given.removeprefix("sub-")
        if not given or label in rows:
            fault = f"lists sub-{label} again" if given else "has no participant ID"
            raise BadDataError(f"Line {number} of {path} {fault}. Keep one row per participant.")
        rows[label] = {
            name: None if cell.lower() in MISSING else cell
            for column, (name, cell) in enumerate(zip(header, cells, strict=False))
            if name and column != id_column
        }
    columns = tuple(name for column, name in enumerate(header) if name and column != id_column)
    return Table(path, columns, rows, _columns_with_levels(path.with_suffix(".json")))


def _columns_with_levels(path: Path) -> frozenset[str]:
    """A column with units holds numbers, even if some of them are described as levels."""
    described = read_json(path) if path.exists() else {}
    return frozenset(
        name
        for name, entry in described.items()
        if isinstance(entry, dict) and entry.get("Levels") and not entry.get("Units")
    )


def as_number(cell: str) -> float | None:
    """Reads a decimal comma too, and BIDS's capped age, 89+, as 89."""
    text = "89" if cell == "89+" else cell.replace("\u2212", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def _parse(path: Path) -> tuple[list[str], list[tuple[int, list[str]]], int]:
    """The header, the numbered lines below it, and the ID's column."""
    text = read_text(path)
    readings = []
    for delimiter in "\t;,|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [" ".join(cell.split()) for cell in row]) for row in reader]
        except csv.Error as error:
            raise BadDataError(f"{path} cannot be read ({error}). Is a quote left open?") from error
        lines = [line for line in lines if any(line[1])]
        for place, (_, cells) in enumerate(lines[:_TITLE_LINES]):
            words = [re.sub("[^a-z]", "", cell.lower()) for cell in cells]
            for rank, heading in enumerate(_ID_HEADINGS):
                if heading in words:
                    merit = (-sum(map(bool, cells)), rank, place)
                    readings.append((merit, cells, lines[place + 1 :], words.index(heading)))
    if not readings:
        raise BadDataError(
            f"{path} has no participant_id column. Put a header on its first line, with tabs "
            "between the names."
        )
    return min(readings, key=lambda reading: reading[0])[1:]
