"""python crowd.py COMMANDS_AS_JSON: start these voxtract commands at one moment.

Each is a process of its own. They are forked after the imports, which are most of a short job.
"""

import importlib
import json
import multiprocessing
import sys

from bidsapp.cli.main import main
from bidsapp.system.runtime import adopt_environment


def job(arguments):
    together.wait()
    sys.exit(main(arguments))


adopt_environment()
for module in ("bidsapp.workflows.commands.levels", "bidsapp.cli.console", "bids.layout"):
    importlib.import_module(module)
commands, forking = json.loads(sys.argv[1]), multiprocessing.get_context("fork")
together = forking.Barrier(len(commands))
jobs = [forking.Process(target=job, args=[command]) for command in commands]
for one in jobs:
    one.start()
for one in jobs:
    one.join()
sys.exit(any(one.exitcode for one in jobs))
