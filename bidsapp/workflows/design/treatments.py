"""Scans that got the same settings, but that their own data led to be treated differently."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from bidsapp import messages
from bidsapp.inputs.files import read_json
from bidsapp.methods.stats import association
from bidsapp.methods.stats.terms import Factor
from bidsapp.outputs.derivatives import bundle_tables, qc
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.outputs.findings import Balance
from bidsapp.settings.levels import CORRECTIONS
from bidsapp.workflows.common import derivatives
from bidsapp.workflows.design.consistency import who_has
from bidsapp.workflows.design.study import Study

Treatment = dict[str, str]  # by aspect, what was done to one scan


def goes_with_tested(study: Study, values: Sequence[str]) -> bool:
    """Whether a trait of the members, in words, goes with the tested term."""
    levels, codes = np.unique(values, return_inverse=True)
    if len(levels) < 2 or not study.axis.label:
        return False
    trait, tested = Factor(tuple(levels), codes), study.tested_values
    if isinstance(tested, Factor) and association.are_apart(trait, tested):
        return True
    p = association.p_of(trait, tested)
    return p is not None and p < Balance.ALPHA


def warn_of_treatments(study: Study, analyses: Sequence[str]) -> None:
    """Where a fallback goes with the tested term, or differs between one person's sessions."""
    treated = [
        [
            _treatment(*pair, analyses)
            for pair in zip(participant.scans, participant.qc, strict=True)
        ]
        for participant in study.participants
    ]
    for participant, (first, *others) in zip(study.participants, treated, strict=True):
        if changed := [name for own in others for name in first if first[name] != own[name]]:
            messages.warn(
                "session-treatment",
                f"The sessions were processed differently in {', '.join(changed)}, which can pass "
                "for a true change.",
                participant.id,
            )
    for aspect in treated[0][0]:
        values = [" then ".join(dict.fromkeys(own[aspect] for own in scans)) for scans in treated]
        if goes_with_tested(study, values):
            kinds = defaultdict(list)
            for participant, value in zip(study.participants, values, strict=True):
                kinds[value].append(participant.id)
            messages.warn(
                "treatment-imbalance",
                f"How the scans were processed goes with '{study.axis.label}', in {aspect}: "
                f"{who_has(kinds)}. A finding may come from that. Run the participant level with "
                "settings that every scan supports.",
            )


def _treatment(files: ScanFiles, values: qc.Values, analyses: Sequence[str]) -> Treatment:
    origin = read_json(derivatives.origin_of(files))
    source = "precomputed maps" if derivatives.is_from_maps(files) else "raw scans"
    applied = origin.get("Corrections", ())

    def flagged(name: str) -> str:
        return "flagged" if name in values and qc.MEASURES[name].flags(values[name]) else "sound"

    found = {
        f"the correction '{name}'": "applied" if name in applied else "not applied"
        for name in CORRECTIONS
    } | {
        "the source of the maps": "QSIPrep" if "QSIPrep" in applied else source,
        "the highest b that was fitted": f"b {round(values.get('max_b', 0), -2):g}",
        "the runs that were joined": f"{len(origin.get('Runs') or [None])} of them",
        "the brain mask": flagged("deep_brain_lost_ml"),
        "the b-vectors": flagged("gradient_check"),
        "the head's orientation": flagged("head_rotation_deg"),
    }
    edits: dict[str, tuple[str, Callable[[ScanFiles], bool]]] = {
        "bundles": ("masks drawn for bundles", _has_drawn_masks),
        "optic": ("edits of the optic radiations", _has_optic_edits),
    }
    for aspect, has in (edits[name] for name in edits if name in analyses):
        found[aspect] = "some" if has(files) else "none"
    return found


def _has_drawn_masks(files: ScanFiles) -> bool:
    return any(row.drawn for row in bundle_tables.rows_if_any(files))


def _has_optic_edits(files: ScanFiles) -> bool:
    sidecar = sidecar_of(files.optic_mask())
    return sidecar.is_file() and bool(read_json(sidecar)["Edits"])
