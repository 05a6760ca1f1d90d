"""Print rows for a person, a spreadsheet or a program."""

import itertools
import json
import math
from collections.abc import Sequence
from typing import Any

from bidsapp.cli.parsers import Parser


def add_format(parser: Parser) -> None:
    parser.add_argument(
        "--format", choices=("table", "csv", "json"), default="table", help="Default: table."
    )


def show(columns: Sequence[str], rows: Sequence[Sequence[Any]], form: str) -> None:
    from bidsapp.outputs.derivatives.writer import delimited

    if form == "csv":
        print(delimited(columns, rows, ","), end="")
    elif form == "json":
        keys = _distinct(columns)
        records = [dict(zip(keys, map(_finite, row), strict=True)) for row in rows]
        print(json.dumps(records, indent=1, default=str))
    else:
        print(_aligned(columns, rows))


def _distinct(columns: Sequence[str]) -> list[str]:
    """An object holds a key once, so a second `n` becomes `n_1`, as in DuckDB's data frames."""
    keys: list[str] = []
    for name in columns:
        spare = (key for n in itertools.count(1) if (key := f"{name}_{n}") not in {*columns, *keys})
        keys.append(next(spare) if name in keys else name)
    return keys


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _aligned(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Nothing is cut off, however wide."""

    def text(value: Any) -> str:
        return (
            "n/a" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
        )

    lines = [list(columns), *([text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    table = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join([*table, f"({len(rows)} row{'' if len(rows) == 1 else 's'})"])
