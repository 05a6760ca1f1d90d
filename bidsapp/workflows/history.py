"""What the records say of the runs that processed a scan."""

import json
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from bidsapp.outputs import names
from bidsapp.outputs.names import ScanFiles
from bidsapp.outputs.records import Record, read_record


class History:
    """The participant level's records, read only as far as they are needed."""

    def __init__(self, root: Path) -> None:
        self._root = root

    @cached_property
    def _paths(self) -> dict[str, list[Path]]:
        found = defaultdict(list)
        for path in (self._root / names.RECORDS).glob("[!.]*-sub-*.json"):
            found[path.stem.partition("-")[2].rpartition("-")[0]].append(path)
        return found

    def of(self, files: ScanFiles) -> Iterator[Record]:
        """The runs that finished this scan, the newest first."""
        paths = sorted(self._paths[files.source.participant_id], reverse=True)
        for record in filter(None, map(read_record, paths)):
            if any(
                row["session_id"] == files.source.session_id for row in record.tables.get("qc", ())
            ):
                yield record


def settings_of(record: Record) -> dict[str, Any]:
    return {row["name"]: json.loads(row["value"]) for row in record.tables.get("settings", ())}


def parameter_of(record: Record, name: str) -> str | None:
    return next((row["value"] for row in record.tables["parameters"] if row["name"] == name), None)
