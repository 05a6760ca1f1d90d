"""The settings of voxtract import-dicom."""

from dataclasses import dataclass
from pathlib import Path

from bidsapp.settings.options import option, path


@dataclass(frozen=True)
class DicomImport:
    """The import"""

    labels: Path | None = option(
        None,
        "A table that gives a participant_id for each patient_id or patient_name. Only those in "
        "it are imported. Default: 01, 02 and so on.",
        convert=path,
        metavar="FILE",
    )
    key: Path | None = option(
        None,
        "Keep who is who in this table, outside the dataset. Give it again with later scans, and "
        "those who return keep their labels. Default: it is kept nowhere.",
        convert=path,
        metavar="FILE",
    )
    dry_run: bool = option(False, "Print what would become of each series, but write nothing.")
