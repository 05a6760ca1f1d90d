"""voxtract query OUTPUT_DIR SQL"""

import json
import math
from collections.abc import Sequence
from typing import Any

from bidsapp import options
from bidsapp.cli.parsers import Parser
from bidsapp.errors import UsageError


def parser() -> Parser:
    made = Parser(
        "voxtract query", 'OUTPUT_DIR "SQL" [--format FORMAT]', "Ask the database, read-only."
    )
    made.add_argument("output_dir", metavar="OUTPUT_DIR", help="The output folder of a run.")
    made.add_argument(
        "sql", metavar="SQL", help='For example "select * from clusters", or "show tables".'
    )
    made.add_argument(
        "--format", choices=("table", "csv", "json"), default="table", help="Default: table."
    )
    return made


def main(arguments: list[str]) -> None:
    given = parser().values(arguments)

    import duckdb

    from bidsapp.cli.console import showing
    from bidsapp.outputs.database import open_database
    from bidsapp.outputs.writer import delimited

    with showing(), open_database(options.path(given["output_dir"])) as database:
        try:
            database.execute("set enable_external_access = false")
            answer = database.execute(given["sql"])
            if answer is None or not answer.description:
                raise UsageError('The query is empty. Try "select * from runs".')
            columns, rows = [column[0] for column in answer.description], answer.fetchall()
        except duckdb.Error as error:
            raise UsageError(
                f'The query failed; "show tables" lists the views.\n{error}'
            ) from error
    if given["format"] == "csv":
        print(delimited(columns, rows, ","), end="")
    elif given["format"] == "json":
        records = [dict(zip(columns, map(_finite, row), strict=True)) for row in rows]
        print(json.dumps(records, indent=1, default=str))
    else:
        print(_aligned(columns, rows))


def _finite(value: Any) -> Any:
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
