"""Compare the protocols of a study's sessions, from their headers and sidecars."""

from collections import defaultdict
from collections.abc import Mapping

from bidsapp import messages
from bidsapp.core.scan_id import ScanId


def compare_protocols(protocols: Mapping[ScanId, Mapping[str, str | None]]) -> None:
    """Each session has the facts of `covariates.acquisition_facts`."""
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
