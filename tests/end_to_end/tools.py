"""What the system tests need from the machine."""

import os
import shutil
import time


def missing(*programs, root=False):
    absent = [name for name in programs if not shutil.which(name)]
    return ", ".join(absent + ["root"] * (root and os.geteuid() != 0))


def wait_until(condition, what, pause=0.2):
    """The limit only keeps a hang from lasting."""
    end = time.monotonic() + 1200
    while not condition():
        assert time.monotonic() < end, f"waited in vain for {what}"
        time.sleep(pause)
