"""voxtract query OUTPUT_DIR [OUTPUT_DIR ...] SQL"""

from bidsapp.cli import tables
from bidsapp.cli.parsers import Parser
from bidsapp.errors import InputOutputError, UsageError
from bidsapp.settings import options


def parser() -> Parser:
    made = Parser(
        "voxtract query",
        'OUTPUT_DIR [OUTPUT_DIR ...] "SQL" [--format FORMAT]',
        "Ask the database, read-only.",
    )
    made.add_argument(
        "output_dirs",
        metavar="OUTPUT_DIR",
        nargs="+",
        help="The output folder of a run. With several, each view gains the column folder.",
    )
    made.add_argument(
        "sql", metavar="SQL", help='For example "select * from clusters", or "show tables".'
    )
    tables.add_format(made)
    return made


def main(arguments: list[str]) -> None:
    given = parser().values(arguments)

    import duckdb

    from bidsapp.cli.console import showing
    from bidsapp.outputs.provenance.database import ask, open_database

    with showing(), open_database(*map(options.path, given["output_dirs"])) as database:
        try:
            columns, rows = ask(database, given["sql"])
        except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
            raise InputOutputError(
                f"The query ran out of room ({str(error).splitlines()[0]}). Ask for fewer rows, "
                "allow more memory, or name a folder with more free space in TMPDIR."
            ) from error
        except duckdb.Error as error:
            raise UsageError(
                f'The query failed; "show tables" lists the views.\n{error}'
            ) from error
    if not columns:
        raise UsageError('The query is empty. Try "select * from runs".')
    tables.show(columns, rows, given["format"])
