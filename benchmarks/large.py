"""Time and memory of a study of 480 people, from raw scans."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.whole_study import Study


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        study = Study(Path(name), 480)
        study.simulate()
        first = study.both_levels()
        yield f"The peaks' distances from the planted effect, in mm: {study.misses_mm()}"
        yield from study.describe(first)
