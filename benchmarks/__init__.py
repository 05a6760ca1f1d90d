"""Speed, memory and validation. Run them alone on the machine."""

from bidsapp.runtime import adopt_environment

adopt_environment()
