"""Speed, memory and validation. Run them alone on the machine."""

import os

from bidsapp.runtime import adopt_environment

adopt_environment()
