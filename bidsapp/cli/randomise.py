"""voxtract randomise -i IMAGE -o ROOT -d design.mat -t design.con"""

from bidsapp.cli.parsers import Parser
from bidsapp.errors import UsageError
from bidsapp.settings import options
from bidsapp.settings.randomise import Randomise
from bidsapp.system import threads
from bidsapp.system.runtime import load_scipy

_ABOUT = """\
A permutation test of FSL's files, with the output names of FSL's randomise.
As there, and unlike the rest of voxtract, tests are one-sided and maps hold 1 - p."""


def parser() -> Parser:
    made = Parser("voxtract randomise", "-i IMAGE -o ROOT -d MAT -t CON [flags]", _ABOUT)
    made.add_section(Randomise)
    return made


def main(arguments: list[str]) -> None:
    given, unknown = parser().parse_known_args(arguments)
    if unknown:  # likelier one of FSL's other flags than a slip, so nothing is suggested
        flags = " ".join(item.flag for item in options.options_of(Randomise))
        raise UsageError(f"voxtract randomise does not have '{unknown[0]}'. It has: {flags}.")
    settings = options.build(Randomise, vars(given))

    from bidsapp.cli.console import showing
    from bidsapp.workflows.commands.randomise import randomise

    load_scipy()
    with showing(settings.quiet), threads.limited(settings.nprocs):
        written = randomise(settings)
    if not settings.quiet:
        print(f"Wrote {len(written)} files: {settings.output}_*")
