"""What each import did to a session. The records stay in the dataset, and name nobody."""

import itertools
import json
from dataclasses import asdict, dataclass
from pathlib import Path

from pydantic import TypeAdapter

from bidsapp.core.scan_id import ScanId
from bidsapp.errors import BadDataError
from bidsapp.system import atomic
from bidsapp.version import __version__

FORMAT_VERSION = 1
FOLDER = "code/import-dicom"


@dataclass(frozen=True)
class SeriesRecord:
    """`image` is its path in the dataset, if it was imported."""

    fingerprint: str
    number: int
    description: str
    files: int
    outcome: str
    image: str | None = None
    converter: str | None = None
    converter_warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class ImportRecord:
    source: ScanId
    study: str
    series: tuple[SeriesRecord, ...]
    voxtract_version: str = __version__
    format_version: int = FORMAT_VERSION


def read_records(root: Path) -> list[ImportRecord]:
    """A session's later records come after its earlier ones."""
    adapter, records = TypeAdapter(ImportRecord), []
    for path in sorted((root / FOLDER).glob("sub-*.json")):
        try:
            content = json.loads(path.read_bytes())
            if content["format_version"] > FORMAT_VERSION:
                raise BadDataError(f"{path} was written by a newer voxtract. Upgrade voxtract.")
            records.append(adapter.validate_python(content))
        except (ValueError, KeyError, TypeError) as error:
            raise BadDataError(
                f"{path} is damaged, so its scans could be imported twice. Put a copy back, or "
                "remove it together with that session."
            ) from error
    return records


def write_record(root: Path, record: ImportRecord) -> None:
    paths = (root / FOLDER / f"{record.source}_import-{n:03}.json" for n in itertools.count(1))
    path = next(path for path in paths if not path.exists())
    atomic.write(path, json.dumps(asdict(record), indent=2, ensure_ascii=False) + "\n")
