"""What jobs take on one core, beside what `voxtract slurm` expects of them."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cohort import linked
from benchmarks.measure import DATA
from benchmarks.usage import voxtract
from bidsapp.inputs.bids.dataset import find_sessions, open_dataset
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.settings.levels import Settings
from bidsapp.workflows.analyses.analysis import chosen_by, requirements_of
from bidsapp.workflows.commands.participant_level import cost_of
from bidsapp.workflows.engine import costs
from bidsapp.workflows.engine.costs import Cost

_GROUPS = ((14, 200, "standard"), (14, 200, "study"), (70, 200, "standard"), (70, 1200, "standard"))


def run() -> Iterator[str]:
    yield "\n| Job | CPU s | Expected | Peak MB | Expected | MB written |"
    yield "|---|---|---|---|---|---|"
    settings = Settings.from_values({})
    selection, workloads = settings.selection, [one.workload for one in chosen_by(settings)]
    with tempfile.TemporaryDirectory() as name:
        out = Path(name, "out")
        found = find_sessions(open_dataset(DATA / "scans", selection), selection)
        for label, sessions in found.items():
            command = [DATA / "scans", out, "participant", "--participant-label", label]
            yield _row(f"sub-{label}", cost_of(sessions, requirements_of(settings)), command)
        for number, (size, permutations, template) in enumerate(_GROUPS):
            folders = linked(ScanFiles.finished_in(out), size, Path(name, str(number)))
            expected = costs.of_group(
                workloads,
                scans=size,
                metrics=2,
                permutations=permutations,
                threads=1,
                statistic="t",
            )
            if template == "study":
                before = costs.of_target(size).seconds + costs.of_registrations(size).seconds
                expected = Cost(before + expected.seconds, expected.mb)
            command = [*folders, "group", "--permutations", permutations, "--template", template]
            yield _row(f"{size} people, {permutations} permutations, {template}", expected, command)


def _row(job: str, expected: Cost, arguments: list) -> str:
    before = _mb_in(arguments[1])
    used = voxtract(*arguments, "--nprocs", 1)
    seconds, peak_mb = used.cpu_seconds, used.gb * 1e9 / 2**20
    cells = seconds, expected.seconds, peak_mb, expected.mb, _mb_in(arguments[1]) - before
    return f"| {job} | {' | '.join(f'{cell:.0f}' for cell in cells)} |"


def _mb_in(folder: Path) -> float:
    return sum(path.lstat().st_size for path in folder.rglob("*")) / 2**20
