"""What a command or a function takes, in a process of its own."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

_POLL_S = 0.02
_CALL = "import sys; from benchmarks.usage import _answer; _answer(sys.argv[1])"


@dataclass(frozen=True)
class Usage:
    """`gb` is the peak of the process and its workers together."""

    seconds: float = 0.0
    cpu_seconds: float = 0.0
    gb: float = 0.0

    def __add__(self, later: "Usage") -> "Usage":
        cpu_seconds = self.cpu_seconds + later.cpu_seconds
        return Usage(self.seconds + later.seconds, cpu_seconds, max(self.gb, later.gb))

    def __mul__(self, times: float) -> "Usage":
        return Usage(self.seconds * times, self.cpu_seconds * times, self.gb)

    def __str__(self) -> str:
        seconds = f"{self.seconds:,.0f}" if self.seconds >= 100 else f"{self.seconds:.3g}"
        return f"{seconds} s, {self.gb:.2f} GB"


def of_command(
    words: Sequence[object], folder: Path | None = None, environment: Mapping[str, str] = {}
) -> Usage:
    command, ended, peaks = list(map(str, words)), threading.Event(), [0.0]
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | environment, stdout=log, stderr=log
        )

        def watch() -> None:
            while not ended.wait(_POLL_S):
                peaks.append(_gb_of_family(process.pid))

        threading.Thread(target=watch).start()
        try:
            _, process.returncode, used = os.wait4(process.pid, 0)
        finally:
            ended.set()
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{' '.join(command)} failed:\n{log.read()[-2000:].decode()}")
    return Usage(seconds, used.ru_utime + used.ru_stime, max(peaks))


def voxtract(*arguments: object, **environment: str) -> Usage:
    return of_command([sys.executable, "-m", "bidsapp", *arguments], None, environment)


def of_call(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[Usage, Any]:
    """With its result. The time is that of the shortest call, and leaves out Python's start."""
    with tempfile.TemporaryDirectory() as folder:
        letter = Path(folder, "call")
        letter.write_bytes(pickle.dumps((function, arguments, repeats)))
        whole = of_command([sys.executable, "-c", _CALL, letter])
        seconds, cpu_seconds, result = pickle.loads(letter.read_bytes())
    return replace(whole, seconds=seconds, cpu_seconds=cpu_seconds), result


def _answer(name: str) -> None:
    function, arguments, repeats = pickle.loads(Path(name).read_bytes())
    times = []
    for _ in range(repeats):
        start, cpu_start = time.perf_counter(), time.process_time()
        result = function(*arguments)
        times.append((time.perf_counter() - start, time.process_time() - cpu_start))
    Path(name).write_bytes(pickle.dumps((*min(times), result)))


def _gb_of_family(pid: int) -> float:
    """The kernel's own figure after the end would know only the largest, and count our memory."""
    now, most, family = 0, 0, [pid]
    for member in family:
        with suppress(OSError, KeyError):
            status = Path(f"/proc/{member}/status").read_text()
            kib = dict(re.findall(r"(VmRSS|VmHWM):\s+(\d+)", status))
            now, most = now + int(kib["VmRSS"]), max(most, int(kib["VmHWM"]))
            for children in Path(f"/proc/{member}/task").glob("*/children"):
                family += map(int, children.read_text().split())
    return max(now, most) * 1024 / 1e9
