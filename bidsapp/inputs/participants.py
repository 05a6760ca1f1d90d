"""Read participants.tsv, however a spreadsheet saved it. Rows join by ID, never by position."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import BadDataError, UsageError, suggestion
from bidsapp.inputs.dataset import label_matcher
from bidsapp.inputs.files import read_json
from bidsapp.inputs.sheets import MISSING, read_sheet

ID_HEADINGS = ("participant_id", "participant", "subject_id", "subject", "id")
_TYPED_ID = re.compile(r"^'|^sub[-_ –]*|(?<=\d)[.,]0+$", re.IGNORECASE)  # '01, sub_01 and 1.0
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
    sheet, match = read_sheet(path, ID_HEADINGS), label_matcher(labels)
    columns = {name: at for at, name in enumerate(sheet.header) if name and at != sheet.key}
    rows: dict[str, dict[str, str | None]] = {}
    for number, cells in sheet.lines:
        given = cells[sheet.key]
        label = match(given) or match(_TYPED_ID.sub("", given)) or given.removeprefix("sub-")
        if not given or label in rows:
            fault = f"lists sub-{label} again" if given else "has no participant ID"
            raise BadDataError(f"Line {number} of {path} {fault}. Keep one row per participant.")
        rows[label] = {
            name: None if cells[at].lower() in MISSING else cells[at]
            for name, at in columns.items()
        }
    return Table(path, tuple(columns), rows, _columns_with_levels(path.with_suffix(".json")))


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
