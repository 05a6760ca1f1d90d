"""Speed, memory and validation. Run them alone on the machine."""

import os

from bidsapp.runtime import library_environment

os.environ.update(library_environment())
