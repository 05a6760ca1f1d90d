"""voxtract compare-edits OUTPUT_DIR FIRST_DIR SECOND_DIR"""

import shlex
import statistics
from collections import defaultdict

from bidsapp.cli.parsers import Parser
from bidsapp.settings import options

_ABOUT = """\
How well two raters' edits of the optic radiations agree, in the analysed slice (optic) and in the
whole bundle (optic3d). The overlap is a share of the first rater's mask."""


def parser() -> Parser:
    made = Parser("voxtract compare-edits", "OUTPUT_DIR FIRST_DIR SECOND_DIR", _ABOUT)
    made.add_argument("root", metavar="OUTPUT_DIR", help="The output folder that was edited.")
    made.add_argument("first", metavar="FIRST_DIR", help="One rater's edits files.")
    made.add_argument("second", metavar="SECOND_DIR", help="The other's.")
    return made


def main(arguments: list[str]) -> None:
    given = parser().values(arguments)
    root, first, second = (options.path(given[name]) for name in ("root", "first", "second"))

    from bidsapp.cli.console import showing
    from bidsapp.outputs.derivatives.writer import delimited
    from bidsapp.workflows.commands.compare_edits import compare_raters

    with showing():
        command = shlex.join(["voxtract", "compare-edits", *arguments])
        measures = compare_raters(root, first, second, command)
    rows: dict[tuple[str, str], list[float | None]] = defaultdict(list)
    for one in sorted(measures, key=lambda one: one.analysis):
        scan = "_".join(filter(None, (one.participant_id, one.session_id)))
        rows[one.analysis, scan].append(one.value)
    for analysis in dict.fromkeys(name for name, _ in rows):
        own = (row for (name, _), row in rows.items() if name == analysis)
        columns = [
            [value for value in column if value is not None] for column in zip(*own, strict=True)
        ]
        rows[analysis, "mean"] = [statistics.mean(c) if c else None for c in columns]
        rows[analysis, "sd"] = [statistics.stdev(c) if len(c) > 1 else None for c in columns]
    lines = ([*key, *(value and round(value, 2) for value in row)] for key, row in rows.items())
    print(
        delimited(["analysis", "scan", *dict.fromkeys(one.name for one in measures)], lines), end=""
    )
