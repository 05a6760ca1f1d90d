"""A job: one participant, or one group run, with the record that it leaves whatever happens."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from bidsapp import messages, threads
from bidsapp.errors import explained
from bidsapp.folders import shipped
from bidsapp.inputs.dataset import Dataset
from bidsapp.messages import Message
from bidsapp.options import as_text
from bidsapp.outputs.records import Record, Row, now
from bidsapp.settings import Settings
from bidsapp.workflows.steps import Steps


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    dataset: Dataset
    root: Path
    settings: Settings
    command: str


@dataclass
class Job:
    request: Request
    record: Record
    steps: Steps
    said: list[Message] = field(default_factory=list)
    resolved: dict[str, Any] = field(default_factory=dict)

    def resolve(self, **values: Any) -> None:
        """Record what a setting came to, where its default depends on the data."""
        self.resolved |= values

    def parameters(self, of_methods: bool = False) -> list[Row]:
        """Every setting of the level; `of_methods` leaves out those that cannot change a result."""
        return [
            {"step": step, "name": name, "value": as_text(self.resolved.get(name, value))}
            for step, section in self.request.settings.used_at(self.record.level).items()
            if not (of_methods and step in ("resources", "selection"))
            for name, value in asdict(section).items()
        ]


@contextmanager
def running(
    request: Request, level: str, name: str | None = None, participant_id: str | None = None
) -> Iterator[Job]:
    job = Job(request, Record(level, name, participant_id, request.command), Steps(request.root))
    job.resolve(nprocs=threads.count())
    _save(job)
    try:
        with messages.listening(job.said.append):
            yield job
    except BaseException as error:
        job.said.append(Message("error", "failed", str(explained(error))))
        with suppress(OSError):  # the first fault is the one to report
            _save(job, "failed")
        raise
    _save(job, "done")


def _save(job: Job, status: str = "running") -> None:
    record, root = job.record, job.request.root
    record.status, record.finished = status, None if status == "running" else now()
    record.tables |= {"parameters": job.parameters(), "files": [], "messages": []}
    record.add("parameters", step="selection", name="bids_dir", value=str(job.request.dataset.root))
    for step, version in job.steps.versions.items():
        record.add("parameters", step=step, name="method_version", value=str(version))
    for path, (role, sha256) in job.steps.files.items():
        if not path.is_relative_to(shipped("reports")):
            place = path.relative_to(root) if path.is_relative_to(root) else path
            record.add("files", role=role, path=str(place), sha256=sha256)
    for message in dict.fromkeys(job.said):
        whose = message.participant_id or record.participant_id
        record.add("messages", **asdict(replace(message, participant_id=whose)))
    record.save(root)
