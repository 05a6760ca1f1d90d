"""Columns that a model can use besides those of participants.tsv: facts about the scans."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from bidsapp.core.gradients import GradientTable
from bidsapp.inputs.files import read_json
from bidsapp.inputs.tables.participants import Table
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.workflows.common.derivatives import origin_of

_TEXTS = {"scanner": "Scanner", "protocol": "Protocol"}  # and their keys in the scan's sidecar
MOTION = "mean_fd"


def acquisition_facts(
    sidecars: Sequence[Mapping[str, Any]],
    voxel_mm: Iterable[float],
    gradients: GradientTable | None = None,
) -> dict[str, Any]:
    """For the sidecar of the corrected scan, from those of its runs. Like scans get like texts."""
    metadata = sidecars[0]

    def told(key: str, form: str = "{}") -> list[str]:
        return [form.format(metadata[key])] if metadata.get(key) else []

    scanner = told("Manufacturer") + told("ManufacturersModelName")
    scanner += told("MagneticFieldStrength", "{:.2g} T") + told("DeviceSerialNumber", "no. {}")
    sizes = " × ".join(f"{mm:.2g}" for mm in sorted(voxel_mm))
    protocol = [f"{sizes} mm"] if sizes else []
    if gradients:
        protocol.append(replace(gradients, bvals=(gradients.shells / 50).round() * 50).describe())
    if times := sorted({round(1000 * own["EchoTime"]) for own in sidecars if own.get("EchoTime")}):
        protocol.append(f"TE {' and '.join(map(str, times))} ms")
    return {"Scanner": " ".join(scanner) or None, "Protocol": ", ".join(protocol)}


def offered(table: Table) -> tuple[str, ...]:
    """A column of the user's keeps its name."""
    taken = {name.lower() for name in table.columns}
    return tuple(name for name in (*_TEXTS, MOTION) if name not in taken)


def with_facts(table: Table, scans: Mapping[str, Sequence[ScanFiles]]) -> Table:
    """The rows of these participants, with the offered columns filled in."""
    names, rows = offered(table), {}
    for label, own in scans.items():
        facts = _facts(own)
        rows[label] = table.rows[label] | {name: facts[name] for name in names}
    return replace(table, columns=table.columns + names, rows=rows)


def texts_of(files: ScanFiles) -> dict[str, str | None]:
    sidecar = read_json(origin_of(files))
    return {name: sidecar.get(key) for name, key in _TEXTS.items()}


def _facts(scans: Sequence[ScanFiles]) -> dict[str, str | None]:
    texts = [texts_of(files) for files in scans]
    facts = {
        name: " / ".join(dict.fromkeys(filter(None, (own[name] for own in texts)))) or None
        for name in _TEXTS
    }
    moves = [row[MOTION] for files in scans if MOTION in (row := qc.read_row(files.qc))]
    return facts | {MOTION: f"{fmean(moves):.6g}" if len(moves) == len(scans) else None}
