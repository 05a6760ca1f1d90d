"""What a process of its own takes. CPU time does not depend on what else the machine does."""

import os
import subprocess
import sys


def python(*arguments: object) -> tuple[float, float]:
    """Its CPU seconds, and its peak memory in bytes."""
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"This failed: {' '.join(command)}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024
