#!/usr/bin/env python3
"""The entry point of the container, and the same as the voxtract command."""

import sys

from bidsapp.cli.main import main
from bidsapp.system.runtime import isolate_workers

if __name__ == "__main__":
    isolate_workers()
    sys.exit(main())
