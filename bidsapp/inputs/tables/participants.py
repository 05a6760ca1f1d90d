"""Read participants.tsv, however a spreadsheet saved it. Rows join by ID, never by position."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bidsapp.errors import BadDataError, UsageError, suggestion
from bidsapp.inputs.bids.dataset import label_matcher
from bidsapp.inputs.files import read_json
from bidsapp.inputs.tables.cells import Cells
from bidsapp.inputs.tables.sheets import MISSING, read_sheet
from bidsapp.inputs.tables.units import units_in

ID_HEADINGS = ("participant_id", "participant", "subject_id", "subject", "id")
_TYPED_ID = re.compile(r"^'|^sub[-_ –]*|(?<=\d)[.,]0+$", re.IGNORECASE)  # '01, sub_01 and 1.0
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)


class ParticipantRow(Mapping[str, str | None]):
    """A participant's cells by column, each read when it is asked for. `|` adds cells."""

    __slots__ = ("_added", "_cells", "_places")

    def __init__(
        self, places: Mapping[str, int], cells: Cells, added: Mapping[str, str | None] | None = None
    ) -> None:
        self._places, self._cells, self._added = places, cells, added or {}

    def __getitem__(self, column: str) -> str | None:
        if column in self._added:
            return self._added[column]
        cell = self._cells[self._places[column]]
        return None if cell.lower() in MISSING else cell

    def __iter__(self) -> Iterator[str]:
        yield from self._places
        yield from (name for name in self._added if name not in self._places)

    def __len__(self) -> int:
        return len({*self._places, *self._added})

    def __or__(self, added: Mapping[str, str | None]) -> "ParticipantRow":
        return ParticipantRow(self._places, self._cells, {**self._added, **added})

    def __str__(self) -> str:
        """A hash of its content, which stands for it in a step's key."""
        cells = list(self._cells)
        content = [list(self._places), [cells[at] for at in self._places.values()], self._added]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()


@dataclass(frozen=True)
class Table:
    """Cells by participant label and column; None where a value is missing."""

    path: Path
    columns: tuple[str, ...]
    rows: Mapping[str, ParticipantRow | dict[str, str | None]]
    # By column and level, what participants.json says of it. A number is spelled by `as_level`.
    levels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)  # by column, where it is given

    def require(self, column: str, flag: str) -> None:
        if column not in self.columns:
            raise UsageError(
                f"{flag} names '{column}', but {self.path} has no such column."
                f"{suggestion(column, self.columns)} Its columns are: {', '.join(self.columns)}."
            )


def read_participants(path: Path, labels: Sequence[str]) -> Table:
    """Rows are keyed by the one of `labels` that they mean, and otherwise by their own ID."""
    sheet, match = read_sheet(path, ID_HEADINGS), label_matcher(labels)
    columns = {name: at for at, name in enumerate(sheet.header) if name and at != sheet.key}
    rows: dict[str, ParticipantRow] = {}
    for number, cells in sheet.lines:
        given = cells[sheet.key]
        label = match(given) or match(_TYPED_ID.sub("", given)) or given.removeprefix("sub-")
        if not given or label in rows:
            fault = f"lists sub-{label} again" if given else "has no participant ID"
            raise BadDataError(f"Line {number} of {path} {fault}. Keep one row per participant.")
        rows[label] = ParticipantRow(columns, cells)
    sidecar = path.with_suffix(".json")
    described = read_json(sidecar) if sidecar.exists() else {}
    return Table(path, tuple(columns), rows, _described_levels(described), units_in(described))


def _described_levels(described: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """A column with units holds numbers, even if some of them are described as levels."""
    return {
        name: _descriptions(entry["Levels"])
        for name, entry in described.items()
        if isinstance(entry, dict) and entry.get("Levels") and not entry.get("Units")
    }


def _descriptions(levels: object) -> dict[str, str]:
    """BIDS gives a level a text, or an object with a Description."""
    found = {}
    for level, entry in levels.items() if isinstance(levels, dict) else ():
        text = entry.get("Description") if isinstance(entry, dict) else entry
        found[as_level(level.strip())] = " ".join(text.split()) if isinstance(text, str) else ""
    return found


def as_level(cell: str) -> str:
    """1, 01 and 1.0 are one level."""
    return cell if (number := as_number(cell)) is None else f"{number:.15g}"


def as_number(cell: str) -> float | None:
    """Reads a decimal comma too, and BIDS's capped age, 89+, as 89."""
    text = "89" if cell == "89+" else cell.replace("\u2212", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
