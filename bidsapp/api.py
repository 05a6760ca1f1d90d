"""The functions that `bidsapp` exports. Each loads the heavy libraries only when it is called."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bidsapp import messages
from bidsapp.settings import options
from bidsapp.settings.levels import require_level
from bidsapp.system.runtime import load_scipy

if TYPE_CHECKING:
    import duckdb

Place = str | os.PathLike[str]


def run(bids_dir: Place, output_dir: Place, level: str, **settings: Any) -> list[Path]:
    """Run the participant or the group level, and return the paths of its reports.

    Settings are the command line's flags, as in `participant_label=["01"]` or `config="a.toml"`.
    Messages go to the logger "voxtract". A fault in the input raises `VoxtractError`.
    """
    from bidsapp.workflows.commands.levels import run_level

    require_level(level)
    load_scipy()  # so that the limit on threads reaches its BLAS too
    command = f"bidsapp.run({str(bids_dir)!r}, {str(output_dir)!r}, {level!r}, **{settings!r})"
    with messages.listening(_log):
        return run_level(
            options.path(bids_dir), options.path(output_dir), level, settings, command=command
        )


def open_database(output_dir: Place, *others: Place) -> "duckdb.DuckDBPyConnection":
    """A read-only connection to a snapshot of an output folder's database.

    With `others`, each view holds the rows of all the folders, and a column `folder`.
    """
    from bidsapp.outputs.provenance import database

    with messages.listening(_log):
        return database.open_database(*map(options.path, (output_dir, *others)))


def _log(message: messages.Message) -> None:
    level = logging.getLevelNamesMapping()[message.severity.upper()]
    logging.getLogger("voxtract").log(level, "%s", message)
