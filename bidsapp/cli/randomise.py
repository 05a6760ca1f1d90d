"""voxtract randomise -i IMAGE -o ROOT -d design.mat -t design.con"""

from bidsapp import options, threads
from bidsapp.cli.parsers import Parser
from bidsapp.randomise_settings import Randomise

_ABOUT = """\
A permutation test of FSL's files, with the output names of FSL's randomise.
As there, and unlike the rest of voxtract, tests are one-sided and maps hold 1 - p."""


def main(arguments: list[str]) -> None:
    parser = Parser("voxtract randomise", "-i IMAGE -o ROOT -d MAT -t CON [flags]", _ABOUT)
    parser.add_section(Randomise)
    settings = options.build(Randomise, parser.values(arguments))

    from bidsapp.cli.console import showing
    from bidsapp.workflows.randomise import randomise

    with showing(), threads.limited(settings.nprocs):
        written = randomise(settings)
    print(f"Wrote {len(written)} files: {settings.output}_*")
