"""voxtract query OUTPUT_DIR [OUTPUT_DIR ...] SQL"""

from bidsapp import options
from bidsapp.cli import tables
from bidsapp.cli.parsers import Parser
from bidsapp.errors import InputOutputError, UsageError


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
    from bidsapp.outputs.database import open_database

    with showing(), open_database(*map(options.path, given["output_dirs"])) as database:
        try:
            database.execute("set enable_external_access = false")
            answer = database.execute(given["sql"])
            if answer is None or not answer.description:
                raise UsageError('The query is empty. Try "select * from runs".')
            columns, rows = [column[0] for column in answer.description], answer.fetchall()
        except duckdb.IOException as error:
            raise InputOutputError(
                f"The database could not be read ({error}). If it is damaged, remove "
                "voxtract.duckdb: it is built again from the records."
            ) from error
        except duckdb.Error as error:
            raise UsageError(
                f'The query failed; "show tables" lists the views.\n{error}'
            ) from error
    tables.show(columns, rows, given["format"])
