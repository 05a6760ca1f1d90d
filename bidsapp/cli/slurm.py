"""voxtract slurm BIDS_DIR OUTPUT_DIR"""

import argparse
import shlex

from bidsapp.cli.parsers import Parser
from bidsapp.settings import options
from bidsapp.settings.levels import SECTIONS, Invocation
from bidsapp.settings.slurm import Slurm

_ABOUT = """\
Write the Slurm jobs that a study still needs, and with --submit, submit them: an array over the
participants, the study template, an array of registrations to it, and the group level.
It takes the flags of both levels. Call it again, and it arranges only what is missing."""


def parser() -> Parser:
    made = Parser("voxtract slurm", "BIDS_DIR OUTPUT_DIR [flags] [--image FILE] [--submit]", _ABOUT)
    made.add_argument("bids_dir", metavar="BIDS_DIR", help="The dataset. It is never changed.")
    made.add_argument("output_dir", metavar="OUTPUT_DIR", help="Where results and scripts go.")
    for section in (Slurm, *SECTIONS.values(), Invocation):
        made.add_section(section)
    # These two are for the scripts, which call back for the stages that are not levels.
    made.add_argument("--stage", choices=("template", "registrations"), help=argparse.SUPPRESS)
    made.add_argument("--batch", type=options.path, default=".", help=argparse.SUPPRESS)
    return made


def main(arguments: list[str]) -> None:
    given = parser().values(arguments)
    bids_dir, root = (options.path(given.pop(name)) for name in ("bids_dir", "output_dir"))
    stage, batch, slurm = given.pop("stage"), given.pop("batch"), options.build(Slurm, given)
    given = {name: value for name, value in given.items() if name not in vars(slurm)}

    from bidsapp.cli.console import showing
    from bidsapp.workflows.commands.levels import open_request, read_settings
    from bidsapp.workflows.commands.slurm import stages, submission

    with showing():
        command = shlex.join(["voxtract", "slurm", *arguments])
        request = open_request(bids_dir, root, read_settings(given)[0], command)
        if stage:
            (stages.make_target if stage == "template" else stages.register)(request, batch)
        else:
            submission.arrange(request, slurm, options.build(Invocation, given).dry_run)
