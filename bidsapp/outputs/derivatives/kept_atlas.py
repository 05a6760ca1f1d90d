"""The default atlas that an output folder keeps, whatever is installed later."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from bidsapp.errors import BadDataError
from bidsapp.outputs.derivatives import names
from bidsapp.outputs.provenance.records import Record, paths_in, read_record
from bidsapp.system import atomic

FORMAT_VERSION = 1
JHU_FILES = ("JHU-WhiteMatter-labels", "JHU-ICBM-labels")


@dataclass(frozen=True)
class KeptAtlas:
    """`atlas` is jhu or juelich. Copies of the JHU labels differ, so theirs has a `sha256`."""

    atlas: str
    sha256: str | None = None

    def save(self, root: Path) -> None:
        if _stored(root) != self:
            content = {"format_version": FORMAT_VERSION, **asdict(self)}
            atomic.write(root / names.ATLAS, json.dumps(content, indent=2) + "\n")


def read_kept(root: Path) -> KeptAtlas | None:
    """Without the file, what the latest group run used. None if there has been none."""
    if kept := _stored(root):
        return kept
    for path in paths_in(root, "group"):
        record = read_record(path)
        if record and record.status == "done" and (kept := _used_by(record)):
            return kept
    return None


def _stored(root: Path) -> KeptAtlas | None:
    path = root / names.ATLAS
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        content = json.loads(path.read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise BadDataError(f"{path} was written by a newer voxtract. Upgrade voxtract.")
        if content["atlas"] in ("jhu", "juelich"):
            return KeptAtlas(content["atlas"], content["sha256"])
    return None


def _used_by(record: Record) -> KeptAtlas | None:
    """A run that asked for the JHU labels does not tell what the default was."""
    asked = [row["value"] for row in record.tables.get("settings", []) if row["name"] == "atlas"]
    if any("jhu" in value.lower() for value in asked):
        return None
    for row in record.tables.get("files", []):
        name = Path(row["path"]).name
        if name.startswith(JHU_FILES) and name.endswith((".nii", ".nii.gz")):
            return KeptAtlas("jhu", row["sha256"])
    return KeptAtlas("juelich")
