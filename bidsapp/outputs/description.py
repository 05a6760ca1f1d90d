"""Make a folder into a BIDS derivative, without harming what is there."""

import json
import tempfile
from pathlib import Path

from bidsapp.errors import CannotCreateError
from bidsapp.outputs import names
from bidsapp.outputs.writer import FORMAT_VERSION, Writer
from bidsapp.version import __version__

BIDS_VERSION = "1.10.0"
_NOT_YET_IN_BIDS = (
    "*.html",
    "figures/",
    "group/",
    f"{names.RECORDS}/",
    f"{names.STEPS}/",
    "tpl-*/",
    names.DATABASE,
    "*_dwimap.*",
    "*_xfm.*",
    "*_qc.*",
    "*_timeseries.*",
    "*_tract-*",
    "*_desc-bundles_*",
)


def require_outside(folder: Path, bids_dir: Path) -> None:
    """The dataset's derivatives folder counts as outside, for BIDS keeps it for that."""
    inside, dataset = folder.resolve(), bids_dir.resolve()
    if inside.is_relative_to(dataset) and not inside.is_relative_to(dataset / "derivatives"):
        raise CannotCreateError(
            f"{folder} lies in the input dataset, which voxtract never changes. "
            f"Choose a folder outside it, or in {bids_dir / 'derivatives'}."
        )


def check_output_folder(root: Path, bids_dir: Path) -> None:
    require_outside(root, bids_dir)
    path = root / "dataset_description.json"
    if not path.is_file():
        return
    try:
        version = int(json.loads(path.read_bytes())["VoxtractFormatVersion"])
    except (ValueError, KeyError, TypeError):
        raise CannotCreateError(
            f"{root} holds a dataset that voxtract did not make. Choose a new output folder."
        ) from None
    if version > FORMAT_VERSION:
        raise CannotCreateError(f"{root} was written by a newer voxtract. Upgrade voxtract.")


def require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise CannotCreateError(
            f"Cannot write to {folder}: {error.strerror}. Choose a folder that you may write to."
        ) from error


def describe_derivative(root: Path, dataset_name: str, bids_dir: Path) -> None:
    require_writable(root)
    out = Writer()
    out.json(
        root / "dataset_description.json",
        {
            "Name": f"voxtract results for: {dataset_name}",
            "BIDSVersion": BIDS_VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "voxtract", "Version": __version__}],
            "SourceDatasets": [{"URL": bids_dir.as_uri()}],
            "DatasetLinks": {"raw": bids_dir.as_uri()},
            "VoxtractFormatVersion": FORMAT_VERSION,
        },
    )
    ignore = root / ".bidsignore"
    lines = ignore.read_text(errors="replace").splitlines() if ignore.exists() else []
    out.file(ignore, "".join(f"{line}\n" for line in dict.fromkeys([*lines, *_NOT_YET_IN_BIDS])))
