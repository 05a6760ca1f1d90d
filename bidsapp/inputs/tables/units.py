"""The unit of a column of participants.tsv, as participants.json gives it."""

from pathlib import Path

from bidsapp.inputs.files import read_json
from bidsapp.inputs.tables.sheets import MISSING

_NO_UNIT = MISSING | {"1", "none", "arbitrary", "a.u.", "au", "unitless", "dimensionless"}
_PLURALS = {"years", "yrs", "months", "weeks", "days", "hours", "minutes", "seconds", "points"}


def unit_of(table: Path, column: str) -> str | None:
    """In the singular, to follow 'per'."""
    path = table.with_suffix(".json")
    entry = read_json(path).get(column) if path.exists() else None
    given = entry.get("Units") if isinstance(entry, dict) else None
    unit = " ".join(given.split()).strip("()[]") if isinstance(given, str) else ""
    if unit.lower() in _NO_UNIT:
        return None
    return unit.lower().removesuffix("s") if unit.lower() in _PLURALS else unit
