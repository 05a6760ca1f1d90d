"""Read a table of who gets which label: the user's own, or the key that an import wrote."""

import re
from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import BadDataError
from bidsapp.inputs.dicom.person import Person, plain
from bidsapp.inputs.dicom.survey import Visit
from bidsapp.inputs.tables.sheets import MISSING, bare, read_sheet

KEY_VERSION = 1
_PERSON = ("patient_id", "patient_name", "birth_date", "sex")
_TELLING = (*_PERSON[:3], "study_date")
KEY_COLUMNS = ("participant_id", "session_id", *_PERSON, "study_date", "study", "format_version")
_COLUMNS = {bare(name): name for name in KEY_COLUMNS} | {"patientbirthdate": "birth_date"}


@dataclass(frozen=True)
class LabelRow:
    """`cells` has every one of `KEY_COLUMNS`, empty where the table has none."""

    line: int
    participant: str
    session: str | None
    cells: dict[str, str]

    @property
    def person(self) -> Person:
        return Person(*(self.cells[name] for name in _PERSON))

    def fits(self, visit: Visit) -> bool:
        """Whether all that the row says is true of the visit."""
        facts = vars(visit.person) | {"study_date": visit.first.study_date}
        return all(_alike(facts[n], self.cells[n]) for n in _TELLING if self.cells[n])


def read_labels(path: Path) -> list[LabelRow]:
    rows = _read(path)
    for row in rows:
        if not any(row.cells[name] for name in ("patient_id", "patient_name")):
            raise BadDataError(
                f"Line {row.line} of {path} has no patient_id or patient_name. Give one of these "
                "columns, as the scanner spells it."
            )
    return rows


def read_key(path: Path) -> list[LabelRow]:
    rows = _read(path) if path.exists() and path.stat().st_size else []
    if any(row.cells["format_version"] != str(KEY_VERSION) for row in rows):
        raise BadDataError(
            f"{path} is no key that this voxtract wrote. Give --key a new file; a table of your "
            "own goes with --labels."
        )
    return rows


def _read(path: Path) -> list[LabelRow]:
    sheet, rows = read_sheet(path, ("participant_id", "participant", "label", "subject")), []
    columns = [_COLUMNS.get(bare(name), "") for name in sheet.header]
    columns[sheet.key] = "participant_id"
    for number, line in sheet.lines:
        cells = dict.fromkeys(KEY_COLUMNS, "")
        cells |= {
            n: c for n, c in zip(columns, line, strict=True) if n and c.lower() not in MISSING
        }
        place = f"Line {number} of {path}"
        for name in ("birth_date", "study_date"):
            if cells[name] and not re.fullmatch(r"\d{4}([-/.]?\d\d){2}", cells[name]):
                raise BadDataError(f"{place} has the {name} '{cells[name]}'. Write YYYY-MM-DD.")
        participant = _label(cells["participant_id"], "sub-", place)
        session = _label(cells["session_id"], "ses-", place) if cells["session_id"] else None
        rows.append(LabelRow(number, participant, session, cells))
    return rows


def _alike(tag: str, cell: str) -> bool:
    """Doe^Jane is Jane Doe too."""
    words = [sorted(map(plain, re.split(r"[\s,^]+", text.strip("^ ")))) for text in (tag, cell)]
    return plain(tag) == plain(cell) or words[0] == words[1]


def _label(cell: str, prefix: str, place: str) -> str:
    if not (found := re.fullmatch(f"(?i:{prefix})?([A-Za-z0-9]{{1,60}})", cell)):
        raise BadDataError(f"{place} has the label '{cell}'. BIDS allows only letters and digits.")
    return found[1]
