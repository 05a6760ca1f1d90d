"""The unit of a column of participants.tsv, as participants.json gives it."""

from collections.abc import Mapping
from typing import Any

from bidsapp.inputs.tables.sheets import MISSING

_NO_UNIT = MISSING | {"1", "none", "arbitrary", "a.u.", "au", "unitless", "dimensionless"}
_PLURALS = {"years", "yrs", "months", "weeks", "days", "hours", "minutes", "seconds", "points"}


def units_in(sidecar: Mapping[str, Any]) -> dict[str, str]:
    """By column, and in the singular, to follow 'per'."""
    units = {}
    for column, entry in sidecar.items():
        given = entry.get("Units") if isinstance(entry, dict) else None
        unit = " ".join(given.split()).strip("()[]") if isinstance(given, str) else ""
        if unit.lower() not in _NO_UNIT:
            units[column] = unit.lower().removesuffix("s") if unit.lower() in _PLURALS else unit
    return units
