"""A scan's scanner and protocol in words, and how those of a study's sessions compare."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bidsapp import messages
from bidsapp.core.gradients import GradientTable
from bidsapp.core.scan_id import ScanId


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


def compare_protocols(protocols: Mapping[ScanId, Mapping[str, str | None]]) -> None:
    """Each session has the facts of `acquisition_facts`."""
    kinds = defaultdict(list)
    for scan_id, facts in protocols.items():
        kinds["; ".join(filter(None, (facts["Protocol"], facts["Scanner"])))].append(str(scan_id))
    for kind, own in sorted(kinds.items(), key=lambda item: (-len(item[1]), item[0])):
        who = f" ({messages.listed(own)})" if len(kinds) > 1 else ""
        messages.inform("plan", f"Protocol of {len(own)} of {len(protocols)} sessions{who}: {kind}")
    if len(kinds) > 1:
        messages.warn(
            "protocols-differ",
            f"The sessions have {len(kinds)} different protocols or scanners, and these change "
            "every metric. Make sure that the groups are alike in them, or add protocol or "
            "scanner to --model.",
        )
