"""Add rows to a table that its owner may since have changed, and saved in their own way."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bidsapp.inputs.bids.dataset import labels_in
from bidsapp.inputs.dicom.survey import Visit
from bidsapp.inputs.files import encoding_of
from bidsapp.inputs.tables.participants import ID_HEADINGS, read_participants
from bidsapp.inputs.tables.sheets import bare, read_sheet
from bidsapp.outputs.derivatives import raw_dataset
from bidsapp.outputs.derivatives.writer import delimited


def append_rows(
    path: Path, columns: Sequence[str], rows: Sequence[Mapping[str, Any]], private: bool = False
) -> None:
    """`columns` start a new table. One that is there keeps its own, filled up with n/a."""
    is_new = not path.exists() or not path.stat().st_size
    delimiter, encoding = "\t", "utf-8"
    if not is_new:
        sheet, encoding = read_sheet(path, ID_HEADINGS), encoding_of(path)
        columns, delimiter = sheet.header, sheet.delimiter
        sheet.header[sheet.key] = "participant_id"
    known = [{bare(name): value for name, value in row.items() if value != ""} for row in rows]
    text = delimited(columns, ([row.get(bare(n)) for n in columns] for row in known), delimiter)
    raw_dataset.append(path, text if is_new else text.partition("\n")[2], encoding, private)


def list_participant(root: Path, label: str, visit: Visit) -> None:
    path, labels = root / "participants.tsv", sorted({*labels_in(root), label})
    sex = visit.person.sex if visit.person.sex in ("F", "M", "O") else None
    own = {"participant_id": f"sub-{label}", "age": visit.first.age, "sex": sex}
    if not path.exists():  # BIDS wants everyone listed, or no table
        rows = [own if other == label else {"participant_id": f"sub-{other}"} for other in labels]
        append_rows(path, list(own), rows)
    elif label not in read_participants(path, labels).rows:
        append_rows(path, list(own), [own])
