"""Run a step, or skip it when nothing that it depends on has changed.

A step's stamp holds the hashes of its inputs and outputs, its settings and its method's version.
It also holds the step's messages and result, so a skipped step reports all that it did before.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter, ValidationError

from bidsapp import messages
from bidsapp.errors import BadDataError
from bidsapp.inputs.files import sha256_by_path, sha256_of
from bidsapp.messages import Message
from bidsapp.outputs.derivatives import names
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.system import atomic, locks
from bidsapp.system.runtime import load_scipy

FORMAT_VERSION = 1
DECLARED: set[tuple[str, int]] = set()  # the name and version of every step
_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Step(Generic[Result]):
    """Raise `version` whenever the same inputs and settings come to give other outputs."""

    name: str
    version: int
    result: type[Result]

    def __post_init__(self) -> None:
        DECLARED.add((self.name, self.version))


@dataclass(frozen=True)
class _Stamp:
    format_version: int
    version: int
    settings: dict[str, Any]
    inputs: list[tuple[str, str]]
    outputs: dict[str, str]
    messages: list[Message]
    result: Any
    untouched: str = ""  # see _sign_of


@dataclass
class Steps:
    """Runs steps in one output folder. `files` gathers the role and hash of all that they touch."""

    root: Path
    files: dict[Path, tuple[str, str]] = field(default_factory=dict)
    versions: dict[str, int] = field(default_factory=dict)
    before_change: Callable[[], None] = lambda: None
    _marks: dict[Path, tuple[int, ...] | None] = field(default_factory=dict)

    def sha256(self, path: Path) -> str:
        return self.hashes([path])[0]

    def hashes(self, paths: Sequence[Path]) -> list[str]:
        """Each file is read once in a job, and is then one of its inputs."""
        fresh = [path for path in dict.fromkeys(paths) if path not in self.files]
        self._marks |= {path: _mark(path) for path in fresh}
        self.files |= {path: ("input", own) for path, own in sha256_by_path(fresh).items()}
        return [self.files[path][1] for path in paths]

    def named_hashes(self, paths: Sequence[Path]) -> list[tuple[str, str]]:
        """These identify the files wherever their folders are moved."""
        return [(path.name, own) for path, own in zip(paths, self.hashes(paths), strict=True)]

    def run(
        self,
        step: Step[Result],
        owner: str,
        settings: dict[str, Any],
        inputs: Iterable[Path],
        work: Callable[[Writer], Result],
    ) -> Result:
        """Do the step for its `owner`: a scan, a template or a group run."""
        self.versions[step.name] = step.version
        settings = as_json(settings)
        inputs = list(inputs)
        hashes = self.named_hashes(inputs)
        stamp_path = self._stamp_path(owner, step.name)
        # Group runs of different names share their template's steps.
        with locks.holding(self.root, f"step/{owner}/{step.name}", f"{owner} ({step.name})"):
            before = _read_stamp(stamp_path)
            if before:
                reason = self._what_changed(before, step.version, settings, hashes)
                if not reason:
                    messages.inform("step-skipped", f"{owner}: {step.name} is up to date.")
                    for message in before.messages:
                        messages.send(message)
                    self._note_outputs(before.outputs)
                    return _adapter(step.result).validate_python(before.result)
                messages.inform("step-rerun", f"{owner}: {step.name} runs again, as {reason}.")

            self.before_change()
            load_scipy()
            out, collected = Writer(), list[Message]()
            with messages.listening(collected.append):
                result = work(out)
            self.require_unchanged(inputs)
            sign = _sign_of(out.written)
            written = sha256_by_path(out.written).items()
            outputs = {names.name_of(self.root, path): own for path, own in written}
            # What the step wrote last time and not now would pass for a result of this run.
            self._remove(name for name in (before.outputs if before else ()) if name not in outputs)
            self._note_outputs(outputs)
            stored = _adapter(step.result).dump_python(result, mode="json")
            stamp = _Stamp(
                FORMAT_VERSION,
                step.version,
                settings,
                hashes,
                outputs,
                lasting(collected),
                stored,
                sign,
            )
            atomic.write(stamp_path, json.dumps(asdict(stamp)))
        # As a rerun will read it, or what follows would seem to have changed then.
        return _adapter(step.result).validate_python(stored)

    def require_unchanged(self, paths: Iterable[Path]) -> None:
        """A result must come from the very inputs whose hashes are recorded with it."""
        for path in paths:
            role, recorded = self.files[path]
            if role == "input" and (mark := _mark(path)) != self._marks.get(path):
                if not mark or sha256_of(path) != recorded:
                    raise BadDataError(
                        f"{path} changed while this run was using it. Wait for the job or the "
                        "copy that writes it to end, then run the same command again."
                    )
                self._marks[path] = mark

    def versions_for(self, owner: str) -> dict[str, int]:
        """The method's version of each of the owner's finished steps."""
        return {name: stamp.version for name, stamp in self._stamps_of(owner).items()}

    def has_run(self, step: Step[Any], owner: str) -> bool:
        """Whether it ended and its outputs are there. Only `run` knows if they are up to date."""
        stamp = _read_stamp(self._stamp_path(owner, step.name))
        if not stamp or stamp.version != step.version:
            return False
        return all(self._path(name).is_file() for name in stamp.outputs)

    def outputs_of(self, owner: str) -> dict[str, str | None]:
        """What the owner's steps wrote, each with its hash; or None if plainly untouched."""
        outputs: dict[str, str | None] = {}
        for stamp in self._stamps_of(owner).values():
            untouched = stamp.untouched and stamp.untouched == _sign_of(
                map(self._path, stamp.outputs)
            )
            outputs |= dict.fromkeys(stamp.outputs) if untouched else stamp.outputs
        return outputs

    def messages_of(self, owner: str) -> list[Message]:
        """The messages of all the owner's finished steps."""
        return [message for stamp in self._stamps_of(owner).values() for message in stamp.messages]

    def undo(self, step: str, owner: str) -> None:
        """Remove a step's outputs and its stamp."""
        path = self._stamp_path(owner, step)
        if stamp := _read_stamp(path):
            self._remove(stamp.outputs)
            path.unlink(missing_ok=True)

    def undo_if_stale(self, step: str, owner: str, inputs: Iterable[Path]) -> None:
        """For a step that is not asked for: it may stay while these inputs are as they were."""
        stamp = _read_stamp(self._stamp_path(owner, step))
        if stamp and any((path.name, self.sha256(path)) not in stamp.inputs for path in inputs):
            self.before_change()
            self.undo(step, owner)
            messages.inform("step-removed", f"{owner}: {step} was out of date, and is removed.")

    def _stamps_of(self, owner: str) -> dict[str, _Stamp]:
        paths = sorted((self.root / names.STEPS / owner).glob("*.json"))
        return {path.stem: stamp for path in paths if (stamp := _read_stamp(path))}

    def _stamp_path(self, owner: str, step: str) -> Path:
        return self.root / names.STEPS / owner / f"{step}.json"

    def _what_changed(
        self, before: _Stamp, version: int, settings: dict[str, Any], hashes: list[tuple[str, str]]
    ) -> str:
        if before.version != version:
            return "its method changed"
        if changed := [
            n for n in settings | before.settings if settings.get(n) != before.settings.get(n)
        ]:
            return f"{', '.join(changed)} changed"
        if changed := sorted({name for name, _ in set(hashes) ^ set(before.inputs)}):
            more = f" and {len(changed) - 2} more" if len(changed) > 2 else ""
            return f"{', '.join(changed[:2])}{more} changed"
        paths = list(map(self._path, before.outputs))
        if before.untouched and before.untouched == _sign_of(paths):
            return ""
        now = sha256_by_path([path for path in paths if path.is_file()])
        for name, digest in before.outputs.items():
            if now.get(self._path(name)) != digest:
                return f"{name} is missing or was altered"
        return ""

    def _note_outputs(self, outputs: dict[str, str]) -> None:
        self.files |= {self._path(name): ("output", digest) for name, digest in outputs.items()}

    def _remove(self, stale: Iterable[str]) -> None:
        for path in map(self._path, stale):
            if path.resolve().is_relative_to(self.root.resolve()):
                path.unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        return names.at_work(self.root, name)


def lasting(collected: Iterable[Message]) -> list[Message]:
    """The messages about the data, without those about which steps ran."""
    return [message for message in dict.fromkeys(collected) if not message.code.startswith("step-")]


def as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=str))


def digest(value: Any) -> str:
    """A short stand-in for something too large to keep in a stamp."""
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:16]


def _mark(path: Path) -> tuple[int, ...] | None:
    """Something that changes when the file does, and is quick to get."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _sign_of(paths: Iterable[Path]) -> str:
    """While it stays the same, the files need not be read to know that they are as written.

    It holds only until the machine restarts: a loss of power can spoil a file and keep its times.
    """
    boot = locks.this_boot()
    return digest([boot, [_mark(path) for path in dict.fromkeys(paths)]]) if boot else ""


def _read_stamp(path: Path) -> _Stamp | None:
    try:
        stamp = _adapter(_Stamp).validate_json(path.read_bytes())
    except (FileNotFoundError, ValidationError):
        return None
    return stamp if stamp.format_version == FORMAT_VERSION else None
