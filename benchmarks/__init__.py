"""Speed, memory and validation. Run them alone on the machine."""

from bidsapp.system.runtime import adopt_environment

adopt_environment()
