#!/usr/bin/env python3
"""The entry point of the container, and the same as the voxtract command."""

import sys

from bidsapp.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
