"""Read a column of participants.tsv as numbers or as levels, and say which."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp import messages
from bidsapp.arrays import Floats
from bidsapp.errors import BadDataError
from bidsapp.inputs.formula import Variable
from bidsapp.inputs.participants import Table, as_number

CODES_FOR_MISSING = (-9999, -999, -99, 999, 9999)


@dataclass(frozen=True)
class Levels:
    """Each participant's level."""

    values: tuple[str, ...]


def read_variable(
    table: Table, variable: Variable, labels: Sequence[str], as_levels: bool = False
) -> Levels | Floats:
    """The values of these participants, none of which may be missing."""
    column = variable.column
    cells = [table.rows[label][column] or "" for label in labels]
    numbers = [as_number(cell) for cell in cells]
    words = {
        label: cell for label, cell, n in zip(labels, cells, numbers, strict=True) if n is None
    }
    wants_numbers = variable.function not in ("", "C")
    if not wants_numbers and (as_levels or variable.function == "C" or len(words) == len(cells)):
        if not words:  # 1 and 1.0 are one level
            cells = [f"{number:.15g}" for number in numbers]
        return _levels(cells, column, table)
    if words:
        label, cell = next(iter(words.items()))
        raise BadDataError(
            f"In {table.path}, '{column}' is read as numbers, but sub-{label} has '{cell}'. "
            f"Write a number or n/a there. If it holds levels, write C({column}) in --model."
        )
    if "89+" in cells:
        messages.warn("capped-value", f"In '{column}', 89+ was taken as 89.")
    if mark := _doubtful_mark(cells):
        raise BadDataError(
            f"In {table.path}, a {mark} in '{column}' could mark thousands or decimals. "
            "Write the numbers with no mark for thousands, and a point for decimals."
        )
    for label, number in zip(labels, numbers, strict=True):
        if number in CODES_FOR_MISSING:
            messages.warn(
                "odd-value",
                f"'{column}' is {number:g}, and was used so. If that means missing, write n/a.",
                f"sub-{label}",
            )
    return _transformed(np.array(numbers, dtype=float), variable)


def _doubtful_mark(cells: list[str]) -> str | None:
    """1,250 is a decimal beside 30,5. 1.250 is one unless it stands beside 30,5 or 950."""

    def grouped(mark: str) -> bool:
        own = [cell for cell in cells if mark in cell]
        return bool(own) and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in own)

    if grouped(","):
        return "comma"
    beside = any("," in cell or re.fullmatch(r"\d{3}", cell) for cell in cells)
    is_small = all(len(cell.partition(".")[0]) < 3 for cell in cells if "." in cell)
    return "point" if grouped(".") and beside and is_small else None


def _folded(level: str) -> str:
    return unicodedata.normalize("NFKC", level).casefold().removesuffix(".")


def _levels(cells: list[str], column: str, table: Table) -> Levels:
    spelling: dict[str, str] = {}
    for cell, _ in sorted(Counter(cells).items(), key=lambda item: (-item[1], item[0])):
        if (kept := spelling.setdefault(_folded(cell), cell)) != cell:
            messages.warn(
                "level-spelling",
                f"In {table.path.name}, '{cell}' in the column '{column}' was read as '{kept}'.",
            )
    return Levels(tuple(spelling[_folded(cell)] for cell in cells))


def _transformed(values: Floats, variable: Variable) -> Floats:
    with np.errstate(all="ignore"):
        if variable.function == "square":
            values = (values - values.mean()) ** 2
        elif variable.function:
            values = {"log": np.log, "sqrt": np.sqrt}[variable.function](values)
    if not np.isfinite(values).all():
        raise BadDataError(
            f"{variable.name} is not a finite number for everyone. Check '{variable.column}' "
            "in participants.tsv for zero, negative or enormous values."
        )
    return values
