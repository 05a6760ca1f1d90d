"""Large studies made cheaply: the real scans are processed once, then linked under many names."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.measure import DATA
from bidsapp.outputs.names import ScanFiles


def voxtract(*arguments: object) -> tuple[float, float]:
    """Run the command, and give its seconds and the peak GB of its largest process."""
    command = [sys.executable, "-m", "bidsapp", *map(str, arguments)]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"This failed: {' '.join(command)}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def processed(folder: Path) -> list[ScanFiles]:
    voxtract(DATA / "scans", folder, "participant")
    return ScanFiles.finished_in(folder)


def linked(scans: list[ScanFiles], size: int, folder: Path) -> tuple[Path, Path]:
    """A dataset without raw files, and its output folder after the participant level."""
    bids, out = folder / "bids", folder / "out"
    rows = ["participant_id\tgroup"]
    for n in range(size):
        source, who = scans[n % len(scans)], f"sub-{n:04}"
        (bids / who).mkdir(parents=True)
        (out / who / "dwi").mkdir(parents=True)
        for path in source.mask.parent.iterdir():
            (out / who / "dwi" / path.name.replace(str(source.source), who)).symlink_to(path)
        rows.append(f"{who}\t{'ab'[n % 2]}")
    (bids / "participants.tsv").write_text("\n".join(rows))
    shutil.copy(DATA / "scans/dataset_description.json", bids)
    return bids, out
