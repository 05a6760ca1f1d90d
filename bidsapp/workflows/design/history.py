"""What the records say of the runs that processed a scan."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.provenance.records import Record, paths_in, read_record


class History:
    """The participant level's records, read only as far as they are needed."""

    def __init__(self, root: Path) -> None:
        self._root = root

    @cached_property
    def _paths(self) -> dict[str, list[Path]]:
        found = defaultdict(list)
        for path in paths_in(self._root, "sub-*"):
            found[path.stem.partition("-")[2].rpartition("-")[0]].append(path)
        return found

    def of(self, files: ScanFiles) -> Iterator[Record]:
        """The runs that finished this scan, the newest first."""
        paths = self._paths[files.id.participant_id]
        for record in filter(None, map(read_record, paths)):
            if any(row["session_id"] == files.id.session_id for row in record.tables.get("qc", ())):
                yield record
