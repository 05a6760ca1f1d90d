"""A scan's two tables of bundles: one row for each bundle, and one for each node of its profile."""

import csv
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.arrays import Floats
from bidsapp.bundle import NODES, BundleName
from bidsapp.errors import BadDataError
from bidsapp.metrics import METRICS, SIZES
from bidsapp.outputs.names import ScanFiles
from bidsapp.outputs.writer import Writer

VALUES = (*SIZES, *METRICS)
_TEXTS = ("tracker", "start", "end", "drawn", "definition")


@dataclass(frozen=True)
class BundleRow:
    """A bundle that was not found has no `tracker`, and all its values are None.

    `start` and `end` name the ends of its profile, `drawn` counts the user's masks, and
    `definition` is the digest of its definition.
    """

    name: BundleName
    tracker: str | None
    start: str | None
    end: str | None
    drawn: int
    definition: str
    values: dict[str, float | None]

    def labels(self) -> dict[str, Any]:
        return self.name.row() | {"tracker": self.tracker}


def write_rows(out: Writer, files: ScanFiles, rows: Iterable[BundleRow]) -> None:
    cells = (row.name.row() | vars(row) | row.values for row in rows)
    out.table(files.bundle_stats, ["bundle", "hemisphere", *VALUES, *_TEXTS], cells)


def write_profiles(out: Writer, files: ScanFiles, profiles: Mapping[BundleName, Floats]) -> None:
    """Each profile is (nodes, metrics)."""
    cells = (
        name.row() | {"node": node} | dict(zip(METRICS, values, strict=True))
        for name, profile in profiles.items()
        for node, values in enumerate(profile.tolist(), 1)
    )
    out.table(files.bundle_profiles, ["bundle", "hemisphere", "node", *METRICS], cells)


def rows_if_any(files: ScanFiles) -> list[BundleRow]:
    if not files.bundle_stats.is_file():
        return []
    try:
        return [
            BundleRow(
                BundleName(row["bundle"], row["hemisphere"]),
                row["tracker"],
                row["start"],
                row["end"],
                int(row["drawn"]),
                row["definition"],
                {name: row[name] and float(row[name]) for name in VALUES},
            )
            for row in _read(files.bundle_stats)
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise _altered(files.bundle_stats) from error


def read_profiles(files: ScanFiles, metrics: Iterable[str]) -> dict[BundleName, Floats]:
    """(metrics, nodes) for each bundle that has a profile."""
    profiles: dict[BundleName, list[list[float]]] = {}
    try:
        for row in _read(files.bundle_profiles):
            nodes = profiles.setdefault(BundleName(row["bundle"], row["hemisphere"]), [])
            nodes.append([float(row[metric] or "nan") for metric in metrics])
            if int(row["node"]) != len(nodes):
                raise ValueError
        return {name: np.reshape(nodes, (NODES, -1)).T for name, nodes in profiles.items()}
    except (KeyError, TypeError, ValueError) as error:
        raise _altered(files.bundle_profiles) from error


def _read(path: Path) -> list[dict[str, Any]]:
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        return [{key: None if cell == "n/a" else cell for key, cell in row.items()} for row in rows]


def _altered(path: Path) -> BadDataError:
    return BadDataError(f"{path} is not as voxtract wrote it. Run the participant level again.")
