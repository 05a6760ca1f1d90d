"""A scan's tables of bundles: one row for each bundle, and one for each node of its profile.

Two of them hold each bundle by one tracker. Two more hold what the other trackers found.
"""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.core.bundle import NODES, BundleName
from bidsapp.core.metric import BUNDLE_KEYS, BUNDLE_TEXTS, SIZES, Metric
from bidsapp.errors import BadDataError
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer


@dataclass(frozen=True)
class BundleRow:
    """A bundle that was not found has no `tracker`, and all its values are None.

    `start` and `end` name the ends of its profile, `drawn` counts the user's masks, and
    `definition` is the digest of its definition. `is_other` marks a row of the other trackers.
    `values` are by the name of their metric.
    """

    name: BundleName
    tracker: str | None
    start: str | None
    end: str | None
    drawn: int
    definition: str
    values: dict[str, float | None]
    is_other: bool = False

    @property
    def desc(self) -> str | None:
        """What the names of its files hold."""
        return self.tracker if self.is_other else None

    def labels(self) -> dict[str, Any]:
        return self.name.row() | {"tracker": self.tracker}


def write_tables(
    out: Writer,
    files: ScanFiles,
    metrics: Sequence[Metric],
    bundles: Sequence[tuple[BundleRow, Floats | None]],
) -> None:
    """Each row comes with its profile (nodes, metrics), if it has one."""
    names = list(map(str, metrics))
    for stats, profiles, is_other in (
        (files.bundle_stats, files.bundle_profiles, False),
        (files.tracker_stats, files.tracker_profiles, True),
    ):
        own = [(row, profile) for row, profile in bundles if row.is_other == is_other]
        cells = (row.name.row() | vars(row) | row.values for row, _ in own)
        out.table(stats, [*BUNDLE_KEYS, *map(str, SIZES), *names, *BUNDLE_TEXTS], cells)
        nodes = (
            row.labels() | {"node": node} | dict(zip(names, values, strict=True))
            for row, profile in own
            if profile is not None
            for node, values in enumerate(profile.tolist(), 1)
        )
        out.table(profiles, [*BUNDLE_KEYS, "node", *names, "tracker"], nodes)


def table_paths(files: ScanFiles) -> list[Path]:
    """Version 0.1.0 wrote only the first two."""
    return [files.bundle_stats, files.bundle_profiles, files.tracker_stats, files.tracker_profiles]


def rows_if_any(files: ScanFiles, others: bool = False) -> list[BundleRow]:
    path = files.tracker_stats if others else files.bundle_stats
    if not path.is_file():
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
                {
                    n: cell and float(cell)
                    for n, cell in row.items()
                    if n not in BUNDLE_KEYS + BUNDLE_TEXTS
                },
                others,
            )
            for row in _read(path)
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise _altered(path) from error


def read_profiles(
    files: ScanFiles, rows: Iterable[BundleRow], metrics: Sequence[Metric]
) -> dict[BundleName, Floats]:
    """(metrics, nodes) for each of the rows that has a profile."""
    wanted = {(row.name, row.desc) for row in rows if row.tracker}
    profiles: dict[BundleName, Floats] = {}
    for is_other in {desc is not None for _, desc in wanted}:
        path = files.tracker_profiles if is_other else files.bundle_profiles
        found: dict[BundleName, list[list[float]]] = {}
        try:
            for row in _read(path):
                name = BundleName(row["bundle"], row["hemisphere"])
                if (name, row["tracker"] if is_other else None) in wanted:
                    nodes = found.setdefault(name, [])
                    nodes.append([float(row[metric.name] or "nan") for metric in metrics])
                    if int(row["node"]) != len(nodes):
                        raise ValueError
            profiles |= {name: np.reshape(nodes, (NODES, -1)).T for name, nodes in found.items()}
        except (KeyError, TypeError, ValueError) as error:
            raise _altered(path) from error
    return profiles


def _read(path: Path) -> list[dict[str, Any]]:
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        return [{key: None if cell == "n/a" else cell for key, cell in row.items()} for row in rows]


def _altered(path: Path) -> BadDataError:
    return BadDataError(f"{path} is not as voxtract wrote it. Run the participant level again.")
