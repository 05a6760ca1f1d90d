"""One file for each job, holding all that it used and found. The database is built from these."""

import json
import os
import platform
import secrets
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from bidsapp import atomic
from bidsapp.errors import BadDataError
from bidsapp.outputs import names
from bidsapp.version import __version__

FORMAT_VERSION = 1

Row = dict[str, Any]


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")


@dataclass
class Record:
    """`tables` holds rows by the name of their table in schema/tables.sql, less their run_id."""

    level: str
    name: str | None
    participant_id: str | None
    command: str
    started: str = field(default_factory=now)
    finished: str | None = None
    status: str = "running"
    version: str = __version__
    token: str = field(default_factory=lambda: secrets.token_hex(4))
    tables: dict[str, list[Row]] = field(default_factory=dict)

    @property
    def run_id(self) -> str:
        moment = self.started[:19].replace("-", "").replace(":", "")
        return f"{moment}-{self.participant_id or self.level}-{self.token}"

    def add(self, table: str, **row: Any) -> None:
        self.tables.setdefault(table, []).append(row)

    def save(self, root: Path) -> None:
        run = {name: value for name, value in vars(self).items() if name not in ("token", "tables")}
        content = {
            "format_version": FORMAT_VERSION,
            "run_id": self.run_id,
            "tables": {"runs": [run], "software": software(), **self.tables},
        }
        atomic.write(root / names.RECORDS / f"{self.run_id}.json", json.dumps(content, default=str))


@cache
def software() -> list[Row]:
    """Python, the system, and every library that voxtract asks for."""
    versions = {"voxtract": __version__, "python": platform.python_version()}
    versions["platform"] = f"{platform.system()} {platform.release()} {platform.machine()}"
    for requirement in metadata.requires("voxtract") or ():
        name = requirement.translate(str.maketrans("<>=!~[;", " " * 7)).split()[0]
        versions[name] = metadata.version(name)
    return [{"name": name, "version": version} for name, version in versions.items()]


def record_stamps(root: Path) -> dict[str, str]:
    """By file name, a text that changes when the record does."""
    if not (root / names.RECORDS).is_dir():
        return {}
    with os.scandir(root / names.RECORDS) as entries:
        return {
            entry.name: f"{entry.stat().st_size}-{entry.stat().st_mtime_ns}"
            for entry in entries
            if entry.name.endswith(".json") and not entry.name.startswith(".")
        }


def read_record(path: Path) -> tuple[str, dict[str, list[Row]]] | None:
    """Its run_id and tables, or None if the file is damaged."""
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise BadDataError(f"{path} was written by a newer voxtract. Upgrade voxtract.")
        return content["run_id"], content["tables"]
    except (ValueError, KeyError, TypeError):
        return None
