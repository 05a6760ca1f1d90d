"""Add to a raw BIDS dataset. What is there is never replaced, and a table only grows."""

import fcntl
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nibabel as nib
from isal import igzip

from bidsapp.errors import CannotCreateError
from bidsapp.outputs.derivatives.description import BIDS_VERSION
from bidsapp.outputs.derivatives.names import sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.provenance.import_records import FOLDER
from bidsapp.system import atomic
from bidsapp.version import __version__

DESCRIPTION = "dataset_description.json"
_README = f"""\
Diffusion MRI scans, converted from DICOM by voxtract import-dicom with dcm2niix.
{FOLDER}/ says what became of each series, and what the converter warned of.
Describe the study here, and add a column such as group to participants.tsv.
"""
_COLUMNS = {
    "age": {"Description": "Age at the first imported session, capped at 89.", "Units": "year"},
    "sex": {
        "Description": "As it was entered at the scanner.",
        "Levels": {"F": "female", "M": "male", "O": "other"},
    },
}


def require_new_or_dataset(root: Path) -> None:
    is_empty = root.is_dir() and all(path.name[0] == "." for path in root.iterdir())
    if root.exists() and not is_empty and not (root / DESCRIPTION).is_file():
        raise CannotCreateError(
            f"{root} is neither empty nor a BIDS dataset, as it has no {DESCRIPTION}. "
            "Choose a new folder."
        )


@contextmanager
def held(root: Path) -> Iterator[None]:
    """Two imports at once would give one label to two people."""
    descriptor = os.open(root, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems have no locks
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise CannotCreateError(
                    f"Another import is adding to {root}. Run this one when it has ended."
                ) from None
        yield
    finally:
        os.close(descriptor)


def start(root: Path) -> None:
    if (root / DESCRIPTION).exists():
        return
    out = Writer()
    out.json(
        root / DESCRIPTION,
        {
            "Name": "Diffusion MRI study",
            "BIDSVersion": BIDS_VERSION,
            "DatasetType": "raw",
            "GeneratedBy": [{"Name": "voxtract import-dicom", "Version": __version__}],
        },
    )
    out.file(root / "README", _README)
    out.json(root / "participants.json", _COLUMNS)


def add_image(
    path: Path, nifti: Path, sidecar: Mapping[str, Any], gradients: Mapping[str, str]
) -> None:
    """The image comes last, so an import that was stopped leaves no scan without its files."""
    out = Writer()
    out.json(sidecar_of(path), sidecar)
    for suffix, text in gradients.items():
        out.file(sidecar_of(path).with_suffix(suffix), text)
    with (
        nifti.open("rb") as source,
        atomic.writing(path) as plain,
        igzip.IGzipFile("", "wb", compresslevel=2, fileobj=plain, mtime=0) as file,
    ):
        header = nib.Nifti1Header(source.read(nib.Nifti1Header.sizeof_hdr), check=False)
        for field in ("descrip", "aux_file", "db_name", "intent_name"):  # the operator's comments
            header[field] = b""
        file.write(header.binaryblock)
        shutil.copyfileobj(source, file)


def append(path: Path, lines: str, encoding: str = "utf-8", private: bool = False) -> None:
    """With the file's own line ends. Only its owner may read a new `private` file."""
    before = path.read_bytes() if path.exists() else b""
    text = before.decode(encoding, errors="replace")
    end = next((end for end in ("\r\n", "\r") if end in text), "\n")
    lines = "\n" * (text[-1:] not in ("", "\r", "\n")) + lines
    mode = path.stat().st_mode if path.exists() else 0o600 if private else None
    with atomic.writing(path.resolve() if private else path) as file:
        if mode is not None:
            os.fchmod(file.fileno(), mode | 0o200)
        file.write(before + lines.replace("\n", end).encode(encoding, errors="replace"))
