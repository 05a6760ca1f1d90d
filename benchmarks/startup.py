"""What the size of a dataset costs a job that wants one participant of it."""

import io
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from statistics import median

from benchmarks.measure import DATA
from benchmarks.usage import voxtract
from bidsapp.cli.main import main

SIZES, REPEATS = (10, 1000), 7


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        commands = [_command(Path(folder, str(size)), size) for size in SIZES]
        for what, seconds_of in (("the command", _as_process), ("without imports", _in_process)):
            few, many = _in_turn(seconds_of, commands)
            yield (
                f"\nOne participant's dry run, {what}: {few:.3g} s of CPU among {SIZES[0]}, and "
                f"{many:.3g} s among {SIZES[1]:,} ({many / few:.2f}×)"
            )


def _command(folder: Path, size: int) -> list[str]:
    """Every participant has links to the files of one real scan."""
    bids, labels = folder / "bids", [f"sub-{n:04}" for n in range(size)]
    for who in labels:
        (bids / who / "dwi").mkdir(parents=True)
        for path in (DATA / "scans/sub-07/dwi").iterdir():
            (bids / who / "dwi" / path.name.replace("sub-07", who)).symlink_to(path)
    (bids / "participants.tsv").write_text("\n".join(["participant_id", *labels]))
    (bids / "dataset_description.json").symlink_to(DATA / "scans/dataset_description.json")
    flags = ["--participant-label", labels[5], "--dry-run"]
    return [str(bids), str(folder / "out"), "participant", *flags]


def _in_turn(seconds_of: Callable[[list[str]], float], commands: list[list[str]]) -> list[float]:
    rounds = [[seconds_of(command) for command in commands] for _ in range(REPEATS)]
    return [median(times) for times in zip(*rounds, strict=True)]


def _as_process(command: list[str]) -> float:
    return voxtract(*command).cpu_seconds


def _in_process(command: list[str]) -> float:
    before = time.process_time()
    with redirect_stdout(io.StringIO()), redirect_stderr(collected := io.StringIO()):
        if main(command):
            raise RuntimeError(collected.getvalue())
    return time.process_time() - before
