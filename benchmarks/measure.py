"""Timing, and the rows that every benchmark gives."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class Comparison:
    stage: str
    peer: str
    ours_s: float
    theirs_s: float
    quality: str

    def __str__(self) -> str:
        times = f"{self.ours_s:.3g} s | {self.theirs_s:.3g} s | {self.theirs_s / self.ours_s:.1f}×"
        return f"| {self.stage} | {self.peer} | {times} | {self.quality} |"


HEADING = "| Stage | Peer | Ours | Peer's | Ratio | Quality |\n|---|---|---|---|---|---|"


def timed(work: Callable[[], Result], repeats: int = 3) -> tuple[float, Result]:
    """The shortest of several runs, so that compilation and a busy moment do not count."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result
