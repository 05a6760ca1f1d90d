"""voxtract: from raw diffusion scans to group findings.

What this module exports is the whole public Python interface.
"""

from bidsapp.api import open_database, run
from bidsapp.errors import VoxtractError
from bidsapp.version import __version__

__all__ = ["VoxtractError", "__version__", "open_database", "run"]
