"""A batch: the jobs of one call of `voxtract slurm`, kept in one folder with their logs."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bidsapp import messages
from bidsapp.errors import BadDataError
from bidsapp.inputs.files import read_json
from bidsapp.outputs.derivatives.description import BATCHES
from bidsapp.system import atomic
from bidsapp.workflows.commands.slurm import scheduler

FORMAT_VERSION = 1
STAGES = ("participants", "template", "registrations", "group")
MANIFEST = "batch.json"


@dataclass(frozen=True)
class Stage:
    """One job. An array has `tasks`, each a list of participant IDs."""

    name: str
    tasks: list[list[str]]
    cpus: int
    mb: int
    minutes: int


@dataclass(frozen=True)
class Batch:
    """`asked` is by level, as in the records. `after` are earlier jobs that must end first."""

    stages: list[Stage]
    group_name: str | None
    asked: dict[str, str]
    after: list[str]


@dataclass(frozen=True)
class Queued:
    """A task that waits or runs."""

    job: str
    stage: str
    participants: list[str]
    batch: Batch


def job_name(stage: str) -> str:
    return f"voxtract-{stage}"


def new_folder(root: Path) -> Path:
    numbers = [int(path.name) for path in (root / BATCHES).glob("*") if path.name.isdecimal()]
    return root / BATCHES / f"{max(numbers, default=0) + 1:03}"


def write_versioned(path: Path, content: dict[str, Any]) -> None:
    atomic.write(path, json.dumps({"format_version": FORMAT_VERSION, **content}) + "\n")


def read_versioned(path: Path) -> dict[str, Any]:
    content = read_json(path)
    if content.pop("format_version", None) != FORMAT_VERSION:
        raise BadDataError(f"{path} was written by another voxtract. Use one version throughout.")
    return content


def save(batch: Batch, folder: Path) -> None:
    write_versioned(folder / MANIFEST, asdict(batch))


def queued(root: Path) -> list[Queued]:
    """A job belongs to the batch in whose folder it runs."""
    if not (root / BATCHES).is_dir():
        return []

    @cache
    def batch_in(folder: Path) -> Batch | None:
        with suppress(OSError):
            if folder.parent.samefile(root / BATCHES) and (folder / MANIFEST).is_file():
                content = read_versioned(folder / MANIFEST)
                return Batch([Stage(**stage) for stage in content.pop("stages")], **content)
        return None

    found, held = [], set()
    for task in scheduler.waiting_or_running([*map(job_name, STAGES)]):
        if batch := batch_in(task.folder):
            index = task.index
            for stage in (stage for stage in batch.stages if job_name(stage.name) == task.name):
                own = stage.tasks[index] if index is not None and index < len(stage.tasks) else []
                found.append(Queued(task.job, stage.name, own, batch))
            if task.is_held:
                held.add(task.job)
    for job in sorted(held):
        messages.warn(
            "job-held",
            f"Slurm holds job {job}, or a task of it, so the jobs behind it cannot start. "
            f"Run scontrol release {job}, or else scancel {job} and submit again.",
        )
    return found
