"""Each stage beside its peer, in one run with the same threads. Run alone, with `make bench`."""

import os

from bidsapp.runtime import library_environment

os.environ.update(library_environment())
