"""Timing, and the rows that every benchmark gives."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from benchmarks.usage import Usage

Result = TypeVar("Result")
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LABELS = ("01", "02", "03", "04", "05", "06", "07")


@dataclass(frozen=True)
class Comparison:
    """`aim` is the least ratio of the times; `sound` tells if `quality` is within its tolerance."""

    stage: str
    peer: str
    ours: Usage
    theirs: Usage
    aim: float
    quality: str
    sound: bool

    @property
    def ratio(self) -> float:
        return self.theirs.seconds / self.ours.seconds

    @property
    def is_met(self) -> bool:
        return self.sound and self.ratio >= self.aim

    def __str__(self) -> str:
        ratio = f"{self.ratio:.3g}× (aim {self.aim:g}×{'' if self.is_met else ', MISSED'})"
        cells = self.stage, self.peer, self.ours, self.theirs, ratio, self.quality
        return f"| {' | '.join(map(str, cells))} |"


HEADING = "| Stage | Peer | voxtract | The peer | Faster | Quality |\n|---|---|---|---|---|---|"


def faster(what: str, ours_s: float, peer: str, theirs_s: float, quality: str = "") -> str:
    times = f"{ours_s:.3g} s; {peer}: {theirs_s:.3g} s ({theirs_s / ours_s:.1f}×)"
    return f"{what}: {times}. {quality}"


def timed(work: Callable[[], Result], repeats: int = 3) -> tuple[float, Result]:
    """The shortest of several runs, so that compilation and a busy moment do not count."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def real_run(label: str) -> Path:
    """The first run of a real participant."""
    return min((DATA / f"scans/sub-{label}/dwi").glob("*_dwi.nii.gz"))
